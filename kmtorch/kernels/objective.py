"""What one kernel step minimises over a mixture's parameters θ:

    E(θ) = min over η ≥ 0 of ‖X * (K(θ) + ηH) - Y/g‖² + Σ penalties + proximal·‖step‖²

X and Y are the latent and the blurred image, or their gradients. H is the halo, whose amount η
enters linearly and is solved for. g is X's gain, fitted once at the outset. The step is θ - θ₀ in
the units of `Family.step_sizes`. Many mixtures draw nearly one kernel, and without the last term
rounding would choose among them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from kmtorch.kernels.family import Family
from kmtorch.kernels.gaussians import Densities
from kmtorch.kernels.model import Energy
from kmtorch.kernels.penalties import StartingPoint, Term
from kmtorch.ops import dot


@dataclass
class Objective:
    """E(θ₀ + step) - E(θ₀), which does not cancel against the constant ‖Y‖² in float32."""

    family: Family
    parameters: Tensor  # θ₀, (R, N, P)
    halo: Tensor  # (R, 1), its share at θ₀
    sky: Tensor  # (R, 1)
    grid: Tensor
    energy: Energy
    halo_doubt: float  # taken off η
    damping: float  # see `Family.step_sizes`
    proximal: float

    def __post_init__(self) -> None:
        self.parameters = self.parameters.clone()  # never a view, which would compile anew
        data, densities = self.energy.data, self.family.densities(self.parameters)
        self.first = first = self.family.pixels(densities, self.grid)
        start, response, wings = densities.gaussians, data.apply(first), data.halo
        explained = data.cross if wings is None else data.cross - self.halo * wings.coupling
        gain = data.gain(dot(explained, first), dot(response, first))
        half_slope = response - data.cross / gain
        if wings is not None:
            self.coupling = wings.coupling / wings.power
            amount = wings.cross / (gain * wings.power) - self.halo_doubt
            self.amount = amount - dot(self.coupling, first)

        origin = StartingPoint(
            first, start, data, self.grid, self.sky, self.energy.fineness, self.energy.lines
        )
        penalties = *self.family.penalties, *self.energy.penalties
        for slope in (penalty.slope(origin) for penalty in penalties):
            half_slope = half_slope if slope is None else half_slope + slope
        self.slope = 2 * half_slope  # of all that is linear or quadratic in K, at θ₀
        self.terms: Sequence[Term] = [t for penalty in penalties if (t := penalty.term(origin))]
        self.sizes = data.steps(self.family.step_sizes(start, self.damping))

    def __call__(self, step: Tensor) -> Tensor:
        """Return the energy (R,) after a `step` (R, N·P)."""
        energy = self.at(self.family.densities(self.moved(step)))
        return energy.add((step * step).sum(1), alpha=self.proximal) if self.proximal else energy

    def at(self, densities: Densities) -> Tensor:
        """Return the energy of any Gaussians (R, N), without the proximal term."""
        data, kernel = self.energy.data, self.family.pixels(densities, self.grid)
        change = kernel - self.first
        transform = data.hartley(change)
        value = dot(data.spectrum, transform * transform) + dot(self.slope, change)
        if data.halo is not None:
            amount = self.halo_amount(change)
            value = value - data.halo.power * amount * amount
        for term in self.terms:
            value = value + term(kernel, densities)
        return data.reported(value).squeeze(1)

    def moved(self, step: Tensor) -> Tensor:
        return self.parameters + self.sizes * step.reshape(self.parameters.shape)

    def halo_amount(self, change: Tensor) -> Tensor:
        """Return the halo's amount η, once the kernel has changed by this."""
        return (self.amount - dot(self.coupling, change)).relu()

    @property
    def requires_grad(self) -> bool:
        return self.slope.requires_grad

    def detached(self) -> "Objective":
        energy = self.energy._replace(data=self.energy.data.detached())
        parameters, halo = self.parameters.detach(), self.halo.detach()
        return replace(self, parameters=parameters, halo=halo, energy=energy)
