"""Star fields, from their observation to their kernels and the verdict on those."""

from dataclasses import replace

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.methods import Method
from kmtorch.estimate.coarse_to_fine import Estimate
from kmtorch.estimate.iteration import Step, Watch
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
    prepared: Prepared, method: Method, size: int, watch: Watch | None
) -> tuple[Solution, Verdict]:
    """Measure each image's kernel on its stars, on a grid of `size`. It carries no gradient."""
    parts, observation, model = method.star_fields, prepared.observation, method.kernel
    assert parts is not None
    frames, scene = observation.frames, method.prepare.region.scene(prepared.roi, size)
    most = model.components if isinstance(model, MixtureKernel) else MixtureKernel.components
    with torch.no_grad(), compiling(False):
        stars, stack = parts.stars(observation, size)
        fitted = psf.mixture_of(stack, most)
        kernel = _as_kernel(fitted, stack, model)
        history, only = frames.new_zeros(len(frames), 1, 2), Comparison(("stars",))
        found = Estimate(kernel, torch.ones_like(scene.sky), history, (only,), None)
        solution = Solution.of(scene, found, method, size, None)
        if method.per_channel:
            each = parts.stars(observation, size, channels=True)[1]
            solution = solution.with_channels(_as_kernel(psf.mixture_of(each, most), each, model))
    verdict = _verdict(stars, stack, kernel, parts.stacker, method.judge.keep_sharp)
    if watch:
        pixels, images = kernel.pixels.view_as(stack.light).clone(), tuple(range(len(frames)))
        error = (stack.light - pixels).square().mean((1, 2, 3))
        watch(Step(0, 0, pixels, scene.frames[:, 0].clone(), error, 1.0, images))
    if wanted(method) and kernel.frames == 1:
        # Here the stars differ by more.
        parts = replace(parts, stacker=replace(parts.stacker, scatter=2 * parts.stacker.scatter))
        stars, shape = parts.stars(observation, size)[0], (frames.shape[-2], frames.shape[-1])
        fields = _fields(stars, fitted, parts.stacker, shape)
        solution = solution._replace(blur=solution.blur._replace(fields=fields))
    return solution, verdict


def _as_kernel(parameters: Tensor, stack: Stack, model: KernelModel) -> Kernel:
    """Return the mixture with these `parameters` as a kernel of `model`, or the nearest to it."""
    zero, (_, frames, size, _) = parameters.new_zeros(len(parameters), 1), stack.light.shape
    full = Kernel(MixtureKernel(), parameters, zero, zero, zero[:, 0] > 0, size, frames)
    if not isinstance(model, MixtureKernel):
        return replace(full, model=model, state=model.imitation(full.pixels, size, 1.0, 1.0))
    if isinstance(model.family, Full):
        return replace(full, model=model)
    return replace(model.resembling(full.pixels), frames=full.frames)


def _verdict(stars: Stars, stack: Stack, kernel: Kernel, stacker: Stacker, keep: bool) -> Verdict:
    """Judge the stars' kernel, whose odds are even where its error is twice the stars' scatter."""
    core = ops.centred_on(kernel.pixels.view_as(stack.light), (5, 5))
    error = (stars.misfit + stacker.scatter) / stars.weights.sum(1).sqrt()
    score = (-2 * (error / (2 * stacker.scatter)).log()).nan_to_num(-1e3, -1e3, -1e3)
    confidence, empty = score.sigmoid(), (stack.light.sum((2, 3)) <= 0).any(1)
    lead = 4 * ((core[..., 2, 2] / core.sum((2, 3))).amin(1) / SHARP_PEAK).log()
    lead = (lead if keep else torch.full_like(lead, -torch.inf)).masked_fill(empty, CERTAIN)
    too_wide = [2 * side > 3 * kernel.size for side in sources.sides_for(stack.light)]
    applies = {
        Status.LOW_STRUCTURE: empty,
        Status.SHARP: lead > 0,
        Status.KERNEL_TRUNCATED: empty.new_tensor(too_wide),
        Status.UNCERTAIN: confidence < EVEN_ODDS,
    }
    strength, scores = (~(lead > 0)).to(confidence), torch.stack([score, score + lead], 1)
    return Verdict(first_status(applies), confidence, strength, scores)


@torch.no_grad()
def _fields(stars: Stars, fitted: Tensor, stacker: Stacker, shape: ops.Shape) -> tuple[Field, ...]:
    """Return fields whose every node stretches the image's `fitted` mixture to the stars near it."""
    down, across = (centres(side, NODES) for side in shape)
    spacing = stars.places.new_tensor(shape) / NODES
    nodes = torch.cartesian_prod(down, across).to(stars.places)
    distances = ((stars.places - nodes[:, None, None]) / spacing).square().sum(-1)
    each = zip(*(stacker.stack(stars, (-2 * own).exp()) for own in distances), strict=True)
    local = Stack(*(torch.cat(parts, 1).flatten(0, 1) for parts in each))
    parameters = psf.stretched(local, fitted.repeat_interleave(len(nodes), 0))
    parameters = parameters.unflatten(0, (-1, NODES, NODES))
    span = float(down[0]), float(across[0]), float(down[-1]), float(across[-1])
    halo, size = torch.zeros_like(parameters[..., 0, 0]), local.light.shape[-1]
    mixtures = from_gaussians(components.unpack(parameters), halo, size, "full")
    return tuple(Field(mixtures[row], shape, span) for row in range(len(fitted)))
