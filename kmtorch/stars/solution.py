"""One star field, from its observation to its kernel and the verdict on it."""

from dataclasses import replace

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.methods import Method
from kmtorch.estimate.coarse_to_fine import Estimate
from kmtorch.estimate.iteration import Step, Watch
from kmtorch.estimate.support import MeasuredSupport
from kmtorch.kernels import components
from kmtorch.kernels.field import Field, centres
from kmtorch.kernels.full import Full
from kmtorch.kernels.mixture import from_gaussians
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.model import Kernel, KernelModel
from kmtorch.observe.preparation import Prepared
from kmtorch.ops.compiling import compiling
from kmtorch.select.score import CERTAIN
from kmtorch.select.solution import Solution
from kmtorch.select.status import Status
from kmtorch.select.trace import Comparison
from kmtorch.select.verdict import EVEN_ODDS, Verdict, first_status
from kmtorch.stars import psf, sources
from kmtorch.stars.stack import Stack, Stacker, Stars
from kmtorch.varying.solution import wanted

NODES = 3  # of a field, along each side
SHARP_PEAK = 0.34  # a pixel's share of a star whose FWHM is 1.5 px


def measure_stars(
    prepared: Prepared, method: Method, watch: Watch | None
) -> tuple[Solution, Verdict]:
    """Measure one image's kernel on its stars. That kernel carries no gradient."""
    parts, support = method.star_fields, method.support
    assert parts is not None
    observation, model = prepared.observation, method.kernel
    frames, scene = observation.frames, method.prepare.region.scene(prepared.roi, support.size)
    sizes = (
        support.allowed(scene.frames.shape[-2:])
        if isinstance(support, MeasuredSupport)
        else [support.size]
    )
    most = model.components if isinstance(model, MixtureKernel) else MixtureKernel.components
    with torch.no_grad(), compiling(False):
        for size in sizes:
            stars, stack = parts.stars(observation, size)
            if 3 * sources.side_for(stack.light) <= 2 * size:
                break
        fitted = psf.mixture_of(stack, most)
        kernel = _as_kernel(fitted, size, model)
        history, only = frames.new_zeros(1, 1, 2), Comparison(("stars",))
        found = Estimate(kernel, torch.ones_like(scene.sky), history, (only,), None)
        solution = Solution.of(scene, found, method, size, None)
        if method.per_channel:
            each = psf.mixture_of(parts.stars(observation, size, channels=True)[1], most)
            solution = solution.with_channels(_as_kernel(each, size, model))
    verdict = _verdict(stars, stack, kernel, parts.stacker, method.judge.keep_sharp)
    if watch:
        error = (stack.light - kernel.pixels).square().mean()[None]
        watch(Step(0, 0, kernel.pixels[None].clone(), scene.frames[:, 0].clone(), error, 1.0, (0,)))
    if wanted(method) and kernel.frames == 1:
        # Here the stars differ by more.
        parts = replace(parts, stacker=replace(parts.stacker, scatter=2 * parts.stacker.scatter))
        with torch.no_grad():
            stars, _ = parts.stars(observation, size)
            fields = (_field(stars, fitted, parts.stacker, (frames.shape[-2], frames.shape[-1])),)
        solution = solution._replace(blur=solution.blur._replace(fields=fields))
    return solution, verdict


def _as_kernel(parameters: Tensor, size: int, model: KernelModel) -> Kernel:
    """Return the mixture with these `parameters` as a kernel of `model`, or the nearest to it."""
    zero = parameters.new_zeros(len(parameters), 1)
    full = Kernel(MixtureKernel(), parameters, zero, zero, zero[:, 0] > 0, size, len(parameters))
    if not isinstance(model, MixtureKernel):
        return replace(full, model=model, state=model.imitation(full.pixels, size, 1.0, 1.0))
    if isinstance(model.family, Full):
        return replace(full, model=model)
    return replace(model.resembling(full.pixels), frames=full.frames)


def _verdict(stars: Stars, stack: Stack, kernel: Kernel, stacker: Stacker, keep: bool) -> Verdict:
    """Judge the stars' kernel, whose odds are even where its error is twice the stars' scatter."""
    count, core = stars.weights.sum(), ops.centred_on(kernel.pixels, (5, 5))
    error = (stars.misfit + stacker.scatter) / count.sqrt()
    score = (-2 * (error / (2 * stacker.scatter)).log()).nan_to_num(-1e3, -1e3, -1e3)
    confidence, empty = score.sigmoid(), (ops.total(stack.light) <= 0).any()
    lead = 4 * ((core[:, 2, 2] / core.sum((1, 2))).min() / SHARP_PEAK).log()
    lead = (lead if keep else torch.full_like(lead, -torch.inf)).masked_fill(empty, CERTAIN)
    sharp = lead > 0
    too_wide = 2 * sources.side_for(stack.light) > 3 * kernel.size
    applies = {
        Status.LOW_STRUCTURE: empty[None],
        Status.SHARP: sharp[None],
        Status.KERNEL_TRUNCATED: empty.new_full((1,), too_wide),
        Status.UNCERTAIN: confidence[None] < EVEN_ODDS,
    }
    strength, scores = (~sharp).to(confidence), torch.stack([score, score + lead])
    return Verdict(first_status(applies), confidence[None], strength[None], scores[None])


def _field(stars: Stars, fitted: Tensor, stacker: Stacker, shape: ops.Shape) -> Field:
    """Return a field whose every node stretches the one `fitted` mixture to the stars near it."""
    down, across = (centres(side, NODES) for side in shape)
    spacing = stars.places.new_tensor(shape) / NODES
    nodes = torch.cartesian_prod(down, across).to(stars.places)
    distances = ((stars.places - nodes[:, None]) / spacing).square().sum(-1)
    local = Stack(
        *map(
            torch.cat, zip(*(stacker.stack(stars, (-2 * d).exp()) for d in distances), strict=True)
        )
    )
    parameters = psf.stretched(local, fitted.expand(len(nodes), -1, -1)).unflatten(
        0, (NODES, NODES)
    )
    span = float(down[0]), float(across[0]), float(down[-1]), float(across[-1])
    halo, size = torch.zeros_like(parameters[..., 0, 0]), local.light.shape[-1]
    mixtures = from_gaussians(components.unpack(parameters), halo, size, "full")
    return Field(mixtures, shape, span)
