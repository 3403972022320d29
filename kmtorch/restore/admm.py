"""The non-blind pass, by ADMM on a canvas whose padding is unobserved rather than periodic."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from torch import Tensor

from kmtorch import ops
from kmtorch.config.constants import Positive, Steps, Weight
from kmtorch.ops import fourier
from kmtorch.ops.graphs import replayable
from kmtorch.ops.proximal import Proximal
from kmtorch.priors.denoiser import Denoise
from kmtorch.restore.boundary import BoundaryExtension
from kmtorch.restore.cosine import CosineShrinkage
from kmtorch.restore.data import Absolutes, DataTerm, Huber
from kmtorch.restore.problem import Deconvolution, LastPass, canvas
from kmtorch.restore.terms import Floor, GradientPrior, HyperLaplacian, Logarithmic, TotalVariation

ROUGH = 2  # first steps, whose image is too rough to tell edges by or to denoise


@dataclass(frozen=True)
class PluggedDenoiser:
    """A user's denoiser, which takes the place of `CosineShrinkage`."""

    _denoise: Denoise

    def __call__(self, images: Tensor, sigma: float, call: int) -> Tensor:
        return self._denoise(images, images.new_full((len(images), 1, 1, 1), sigma))


class _Split(NamedTuple):
    """One of the three terms that ADMM splits off, as of its last step."""

    point: Tensor  # where the proximal step was taken
    dual: Tensor  # what that step took off

    def pull(self) -> Tensor:
        """Return what the next closed-form step is drawn towards."""
        return self.point.sub(self.dual, alpha=2)


class _State(NamedTuple):
    spectrum: Tensor  # FI
    image: Tensor
    data: _Split | None = None
    edges: _Split | None = None
    pixels: _Split | None = None


@dataclass(frozen=True)
class ADMM(LastPass):
    """argmin data(K*I - B) + w·(edge_weight·Σ p·|∇I| + the denoiser's prior), with I ≥ floor.

    The unit w comes from `weights.py`. The splitting is ADMM (Boyd et al., 2011), with unobserved
    pixels as in Almeida and Figueiredo (IEEE TIP 2013), and the denoiser plugged in as in
    Venkatakrishnan, Bouman and Wohlberg (GlobalSIP 2013). With H the blur, and duals u, v and s:

        Y ← prox_data(HI + u)                  u ← u + HI - Y
        G ← shrink(∇I + v, edge_weight·p / ρ₂)  v ← v + ∇I - G
        J ← max(denoise(I + s), floor)         s ← s + I - J
        I ← argmin ρ₁‖HI - Y + u‖² + w·ρ₂‖∇I - G + v‖² + w·ρ₃‖I - J + s‖², in closed form

    ρ₁, ρ₂ and ρ₃ are `data_rho`, `edge_rho` and `image_rho`. The first three lines are over-relaxed:
    there HI stands for α·HI + (1 - α)·Y with the previous Y, and so on, where α is `relaxation`.
    """

    steps: Steps = 18
    relaxation: Positive = 1.6  # from 1 to 2; it saves a third of the steps
    data: DataTerm = Huber()
    edges: GradientPrior = Logarithmic()
    denoiser: CosineShrinkage | PluggedDenoiser | None = CosineShrinkage()
    proximal: Proximal = Proximal()
    boundary: BoundaryExtension | None = BoundaryExtension()
    floor: Floor | None = Floor()
    edge_weight: Weight = 3.6
    denoiser_sigma: Positive = 0.032
    data_rho: Positive = 0.4
    edge_rho: Positive = 21.0
    image_rho: Positive = 150.0

    def __call__(self, problem: Deconvolution) -> Tensor:
        data, stats = ops.extend(problem.frames, canvas(problem)), problem.stats
        size = max(problem.kernel.shape[-2:])
        floor = self.floor(data, stats, size) if self.floor else stats.floor[:, 0]
        return self._solved(problem, data, floor)

    @replayable
    def _solved(self, problem: Deconvolution, data: Tensor, floor: Tensor) -> Tensor:
        """Return the sharp image, for the frames as `data` that fills the canvas."""
        frames, shape = problem.frames, canvas(problem)
        blur = problem.blur.on(shape)
        data_step = self._data_step(problem, data)
        unit = problem.weights.prior * problem.smoothing
        if self.boundary:
            data = ops.recomputed(self.boundary, data, ops.pad(problem.known, shape), blur)
        early = min(ROUGH, self.steps // 2) if self.denoiser else self.steps
        edge_rho = unit * self.edge_rho / self.data_rho
        image_rho = unit * self.image_rho / self.data_rho

        def advance(step: int, state: _State) -> _State:
            predicted = fourier.inverse(blur.forward_spectrum(state.spectrum), shape)
            predicted = self._relaxed(predicted, state.data)
            fit = _Split(predicted, data_step(predicted))

            slopes = ops.gradient(state.image)
            field = self._relaxed(slopes, state.edges)
            edges = _Split(field, self._edge_step(field, slopes if step >= ROUGH else None))

            target = clean = self._relaxed(state.image, state.pixels)
            if self.denoiser and step >= early:
                clean = self.denoiser(target, self.denoiser_sigma, step)
            pixels = _Split(target, target - self.proximal.at_least(clean, floor))

            pull = ops.gradient_adjoint(edges.pull()).mul_(edge_rho)
            right = fourier.forward(pull.addcmul_(pixels.pull(), image_rho))
            right = right.add_(blur.adjoint_spectrum(fourier.forward(fit.pull())))
            spectrum = blur.solve(right, edge_rho, image_rho)
            return _State(spectrum, fourier.inverse(spectrum, shape), fit, edges, pixels)

        spectrum = blur.solve(blur.adjoint_spectrum(fourier.forward(data)), unit * self.edge_rho)
        state, total = _State(spectrum, fourier.inverse(spectrum, shape)), frames.new_zeros(())
        averaged = max(1, (self.steps - early) // 2)  # the denoiser sees other blocks in each
        for step in range(self.steps):
            state = ops.recomputed(advance, step, state)
            if step >= self.steps - averaged:
                assert state.pixels is not None
                target, removed = state.pixels
                total = (state.image + target).sub_(removed).add_(total)
        image = total.div_(2 * averaged)
        return image[..., : frames.shape[-2], : frames.shape[-1]]

    def _relaxed(self, value: Tensor, split: _Split | None) -> Tensor:
        """Return where the next proximal step is taken, for the `value` HI, ∇I or I."""
        return value if split is None else split.point.lerp(value + split.dual, self.relaxation)

    def _data_step(self, problem: Deconvolution, data: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the function from a prediction of `data` to its new dual."""
        frames, stats, shape = problem.frames, problem.stats, (data.shape[-2], data.shape[-1])
        # Weighed by each pixel's variance, the squares follow Poisson's likelihood. By a pixel's own
        # count, those that fell short would weigh more.
        smooth = ops.gaussian(frames, 1.0)
        local = stats.read + stats.photon * smooth.clamp_min(0) + problem.weights.at_edges(smooth)
        local, variance = (part + problem.weights.error for part in (local, stats.variance))
        precision = ops.pad(problem.known * variance / local, shape)
        dual = self.data._dual(precision, (ops.pad(local, shape) + 1e-12).sqrt(), self.data_rho)
        # A clipped pixel only bounds the blurred scene from below.
        most = ops.pad(frames > stats.ceiling, shape).to(frames.dtype).mul_(-1e9).add_(1e9)
        return lambda predicted: dual((predicted - data).clamp_max(most))

    def _edge_step(self, field: Tensor, slopes: Tensor | None) -> Tensor:
        """Return what soft thresholding takes off `field`, at a level that the image's `slopes` set."""

        def shaved(field: Tensor, slopes: Tensor | None) -> Tensor:
            price = 1.0 if slopes is None else self.edges(slopes, self.proximal)
            return self.proximal.clipped(field, price * (self.edge_weight / self.edge_rho))

        if field.shape[2] == 1:
            return shaved(field, slopes)
        grey = ops.channel_mean(field)
        grey_slopes = None if slopes is None else ops.channel_mean(slopes)
        colour_slopes = None if slopes is None or grey_slopes is None else slopes - grey_slopes
        colour = shaved(field - grey, colour_slopes)
        return colour.add_(shaved(grey, grey_slopes))


# Without the denoiser, the edges' prior does all the work.
_EDGES_ONLY = partial(ADMM, denoiser=None, edge_weight=12, edge_rho=70, image_rho=30)
TV = partial(_EDGES_ONLY, edges=TotalVariation())
TV_L1 = partial(TV, data=Absolutes())
HYPER_LAPLACIAN = partial(_EDGES_ONLY, edges=HyperLaplacian())
