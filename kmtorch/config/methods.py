"""A method is a value made of parts."""

from dataclasses import dataclass, field, replace
from typing import Any

from kmtorch.config import constants, limits
from kmtorch.estimate.defocus import Defocus
from kmtorch.estimate.energies import GradientEnergy, IntensityEnergy
from kmtorch.estimate.fewest import Fewest
from kmtorch.estimate.loop import Loop
from kmtorch.estimate.schedule import Pyramid, SingleScale
from kmtorch.estimate.search import Search, Spot
from kmtorch.estimate.spectral import Spectral
from kmtorch.estimate.support import MeasuredSupport, Support
from kmtorch.estimate.unrolled import Unrolling
from kmtorch.kernels import cleanup
from kmtorch.kernels.families import Centred
from kmtorch.kernels.free import FreeKernel
from kmtorch.kernels.full import Full
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.penalties import Covariance, Elongation, Ridge, SecondMoment
from kmtorch.observe.preparation import Preparation
from kmtorch.observe.scene import Region
from kmtorch.ops.proximal import SmoothProximal
from kmtorch.optim.drivers import ConjugateSteps, QuasiNewtonSteps
from kmtorch.optim.implicit import Implicit
from kmtorch.priors.dark_channel import DarkChannel
from kmtorch.priors.edges import Edges
from kmtorch.priors.graph import Graph
from kmtorch.priors.low_rank import LowRank
from kmtorch.priors.problem import Prior
from kmtorch.priors.quadratic import Quadratic
from kmtorch.priors.sparse import Sparse
from kmtorch.restore.admm import ADMM, HYPER_LAPLACIAN, TV_L1
from kmtorch.restore.closed_form import ClosedForm
from kmtorch.restore.problem import LastPass
from kmtorch.restore.restoration import Restoration
from kmtorch.restore.weights import MeasuredWeight
from kmtorch.select.evidence import EvidenceModel
from kmtorch.select.score import Fit, NoBlur
from kmtorch.select.spectrum import SpectrumModel
from kmtorch.select.verdict import Judge
from kmtorch.stars.recognition import StarFields
from kmtorch.varying.variation import Variation


@dataclass(frozen=True)
class Method(Loop):
    """The loop's four parts, and those that observe, plan, select and restore."""

    last_pass: LastPass
    prepare: Preparation = Preparation()
    support: Support = Support()
    star_fields: StarFields | None = None  # their kernel is measured, and not searched for
    search: Search | None = None
    varying: Variation | None = None
    judge: Judge = Judge()
    restore: Restoration = Restoration()
    linear: bool | str = False  # sRGB values are deblurred in linear light; or "auto"
    per_channel: bool = False
    compile: bool = False
    capture: bool | str = "auto"
    _given: frozenset[str] = field(default=frozenset(), compare=False)  # paths that the user set
    # A message for each of those that does nothing on a star field.
    _idle_on_stars: dict[str, str] = field(default_factory=dict, compare=False)
    _unrolling: Unrolling | None = None  # the fast layer's estimate, in place of the loop's own

    @property
    def unfolds(self) -> bool:
        """Whether it grows a mixture in a pyramid."""
        return isinstance(self.kernel, MixtureKernel) and isinstance(self.schedule, Pyramid)

    @property
    def draws_any_kernel(self) -> bool:
        """Whether its mixture can take the shape of a candidate that competes as it is."""
        return isinstance(self.kernel, MixtureKernel) and isinstance(self.kernel.family, Full)

    @property
    def can_vary(self) -> bool:
        return self.unfolds and not self.per_channel

    @property
    def for_stars(self) -> "Method":
        """The method with the last pass of a star field, which needs no layer taken out first."""
        if not (self.star_fields and self.star_fields.last_pass):
            return self
        restore = replace(self.restore, lights=None)
        return replace(self, last_pass=self.star_fields.last_pass, restore=restore)


_UNMENDED = Preparation(
    bands=None,
    fill=None,
    combing=None,
    bars=None,
    lettering=None,
    point_lights=None,
    hot_pixels=None,
    highlights=None,
)
# The quick methods take a smaller look at the evidence. They do not blend, so they risk less.
_GLANCE = Judge(
    evidence=EvidenceModel(SpectrumModel(steps=3), window=4),
    terms={"fit": Fit(), "no_blur": NoBlur(-0.5, enlargement=None)},
    blending=None,
    cepstrum=None,
)

PAPER = Method(
    schedule=SingleScale(rounds=5, tolerance=1e-3),
    kernel=MixtureKernel(
        Centred(), components=9, optimizer=ConjugateSteps(2), halo=None, proximal=0
    ),
    energy=IntensityEnergy({"ridge": Ridge(1e-4), "covariance": Covariance(1e-2)}),
    latent=Quadratic(weight=1e-2, decay=1.1),
    last_pass=ClosedForm(weight=1e-2, decays=True),
    prepare=_UNMENDED,
    support=Support(room=None),
    judge=replace(_GLANCE, keep_sharp=False),
)

MIXTURE = Method(
    schedule=Pyramid(),
    kernel=MixtureKernel(),
    energy=GradientEnergy({"ridge": Ridge(), "second_moment": SecondMoment()}),
    latent=Sparse(),
    last_pass=ADMM(steps=16),
    support=MeasuredSupport(),
    star_fields=StarFields(),
    search=Search(),
    varying=Variation(),
    restore=Restoration(weight=MeasuredWeight(), edge_error=0.65),
    linear="auto",
)

# The three that follow are the default, with less work or with its derivative.
FAST = replace(
    MIXTURE,
    schedule=Pyramid(rounds=3, coarsening=1.7, skip_finest=True),
    # With few rounds, each has to go further.
    kernel=MixtureKernel(components=8, optimizer=QuasiNewtonSteps(remembers=True), proximal=0.02),
    latent=Sparse(steps=5, first_threshold=0.2, last_threshold=0.007),
    # Values of ρ that get far in two steps.
    last_pass=HYPER_LAPLACIAN(2, boundary=None, edge_weight=9, data_rho=1, edge_rho=180),
    support=Support(),
    search=None,
    varying=None,
    judge=_GLANCE,
    restore=Restoration(smoothing=0.2),
)

# The exact layer solves each kernel step to its optimum. It leaves out the steps that have no
# derivative, and few components keep its Hessians small.
DIFFERENTIABLE = replace(
    MIXTURE,
    schedule=Pyramid(coarsest=5.2),
    kernel=MixtureKernel(Full(merging=0), components=12, optimizer=Implicit()),
    last_pass=ADMM(16, floor=None, proximal=SmoothProximal()),
    prepare=_UNMENDED,
    support=Support(),
    star_fields=None,
    search=Search({"defocus": Defocus(), "spectral": Spectral(grain=1 / 8)}, margin=0),
    varying=None,
    judge=Judge(cepstrum=None),
    restore=Restoration(weight=MeasuredWeight(grain=0.1)),
    linear=False,
)

# The fast layer does a fixed amount of work. `Unrolling` gives its finest scale.
FAST_LAYER = replace(
    DIFFERENTIABLE,
    schedule=Pyramid(oversampling=None),
    kernel=MixtureKernel(Full(merging=0), 12, QuasiNewtonSteps(3, remembers=True), proximal=0.04),
    last_pass=ADMM(8, floor=None, proximal=SmoothProximal()),
    prepare=replace(_UNMENDED, region=Region(side=limits.COUNT), _complete=True),
    search=None,
    judge=Judge(terms={"fit": Fit(), "no_blur": NoBlur(enlargement=None)}, cepstrum=None),
    restore=Restoration(weight=MeasuredWeight(grain=0.1), tile_size=limits.COUNT),
)

# The method of `deconvolve`. A known kernel is trusted more, and most where it is wide.
KNOWN = replace(
    MIXTURE,
    prepare=Preparation(combing=None, region=Region(exponent=1)),
    restore=Restoration(
        weight=MeasuredWeight(gain=1.4, noise_power=0.6, floor_power=0.17, width_power=0.3),
    ),
)


FAST_SAVINGS = "schedule.skip_finest", "schedule.rounds", "schedule.coarsening"
WARPED = 1.5  # log odds against "no blur" for warped frames, since air that warps blurs too


def for_burst(method: Method, warped: bool) -> Method:
    """Return the method for a burst, whose kernels take more rounds to settle than one does.

    Frames that the air has `warped` have faint wings too, so the default's guards against those go.
    """
    changes: dict[str, float | None] = {}
    if isinstance(method.latent, Sparse):  # `paper` and the comparators keep their own count
        changes["schedule.rounds"] = 10 if warped else 7
        changes["kernel.proximal"] = 0.03  # each frame's kernel has further to go
        changes["kernel.optimizer.remembers"] = warped  # for their wings; others lose by it
        changes["schedule.oversampling"] = None  # together they have more bandwidth than one
        if not warped:  # under so weak a proximal term, further trials only magnify rounding
            changes["kernel.optimizer.steps"] = 4
    if warped:
        changes["energy.penalties.second_moment"] = None
        if constants.has(method, bias := "judge.terms.no_blur.bias"):
            method = _adapted(method, {bias: constants.lookup(method, bias) - WARPED}, method)
        changes |= dict.fromkeys(("kernel.family.softness", "schedule.centring.pull"), 0)
    return _adapted(method, changes)


def for_long_blur(method: Method) -> Method:
    """Return the method for a blur that outgrows the usual grid. A longer trail has further to go."""
    wider = {"trials": 48, "kept": 12, "steps": 36, "rest": 0.05}
    return _adapted(method, {f"search.candidates.spectral.{k}": v for k, v in wider.items()})


def for_mosaic(method: Method, tiles: int = 1) -> Method:
    """Return the method for so many `tiles` side by side. The more, the less the priors count.

    Each has been observed on its own, and so holds nothing that is not the scene.
    """
    prepare = replace(_UNMENDED, statistics=method.prepare.statistics, region=Region(limits.COUNT))
    method = replace(method, prepare=prepare, varying=None, linear=False)
    if not isinstance(method.latent, Sparse):
        return method
    if method.search is None and "search" not in method._given:  # `fast` needs `Fewest` too
        method = replace(method, search=Search({"spot": Spot()}))
    changes: dict[str, Any] = {
        "kernel.proximal": max(MixtureKernel.proximal / tiles, 0.025),
        "kernel.optimizer.remembers": True,
        "kernel.family.softness": 0,
        # One scene's lines would draw needles, which a measurement suffers from more than an image.
        "kernel.family.elongation.weight": max(0.03 / tiles, Elongation.weight),
        "energy.penalties.ridge.weight": max(Ridge.weight / tiles**0.5, 0.01),
        "energy.penalties.second_moment.weight": SecondMoment.weight / tiles,
        "search.ground": None,  # the scenes have none in common
        "search.margin": 0,
        "search.caution": 0,  # it would make a measured width too small
        "search.candidates.spot": None,
    }
    adapted = _adapted(method, changes)
    # One fit serves every image, so `fast` would save little by these.
    thorough = {name: constants.lookup(MIXTURE, name) for name in FAST_SAVINGS}
    adapted = _adapted(adapted, thorough, FAST)
    spot = "search.candidates.spot"
    swapped = constants.has(method, spot) and not constants.has(adapted, spot)
    return constants.replaced(adapted, "search.candidates.fewest", Fewest()) if swapped else adapted


def for_shared(method: Method) -> Method:
    """Return the method for an image whose blur was found on many, and is trusted as a known one."""
    return _adapted(method, {"restore.weight": KNOWN.restore.weight})


def _adapted(method: Method, changes: dict[str, Any], usual: Method = MIXTURE) -> Method:
    """Return the method with those of the `changes` where it has the `usual` one's value, unasked."""
    for path, value in changes.items():
        given = any(f"{name}.".startswith(f"{path}.") for name in method._given)
        if given or not constants.has(method, path):
            continue
        if constants.lookup(method, path) == constants.lookup(usual, path):
            method = constants.replaced(method, path, value)
    return method


def _comparator(
    latent: Prior,
    tidy: cleanup.Cleanup,
    ridge: float,
    last_pass: LastPass,
    smoothing: float = 0.75,
    rounds: int = 5,
) -> Method:
    return Method(
        schedule=Pyramid(rounds=rounds, least_weight=6e-4, oversampling=None),
        kernel=FreeKernel(tidy),
        energy=GradientEnergy({"ridge": Ridge(ridge)}, whitening=None),
        latent=latent,
        last_pass=last_pass,
        support=Support(room=None),
        judge=replace(_GLANCE, keep_sharp=False),
        restore=Restoration(smoothing=smoothing),
    )


METHODS = {
    "mixture": MIXTURE,
    "fast": FAST,
    "paper": PAPER,
    "xu2010": _comparator(Edges(), cleanup.Support(), 0.015, TV_L1(), smoothing=1.25),
    "ren2016": _comparator(LowRank(), cleanup.Islands(), 0.03, HYPER_LAPLACIAN()),
    "pan2016": _comparator(DarkChannel(), cleanup.Islands(), 0.08, HYPER_LAPLACIAN(), 0.6, 6),
    "bai2018": _comparator(Graph(), cleanup.Cut(), 0.04, HYPER_LAPLACIAN()),
}
