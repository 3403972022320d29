"""A method is a value made of parts."""

from dataclasses import dataclass, field, replace

from kmtorch import constants
from kmtorch.estimate.energies import Gradients, Intensities
from kmtorch.estimate.loop import Loop
from kmtorch.estimate.schedule import Pyramid, SingleScale
from kmtorch.estimate.search import Search
from kmtorch.estimate.starts import Starts
from kmtorch.estimate.support import MeasuredSupport, Support
from kmtorch.estimate.weighting import Whitening
from kmtorch.evidence.reading import Reader
from kmtorch.evidence.spectrum import SpectrumModel
from kmtorch.judge.stage import Caution, Judge
from kmtorch.kernels import cleanup
from kmtorch.kernels.families import Centred
from kmtorch.kernels.free import FreeKernel
from kmtorch.kernels.full import Full
from kmtorch.kernels.mixture_model import MixtureKernel
from kmtorch.kernels.penalties import Covariance, Leash, Ridge
from kmtorch.ops.corners import RoundedCorners
from kmtorch.optim.drivers import ConjugateSteps
from kmtorch.optim.implicit import Implicit
from kmtorch.prepare.noise import NoiseMeter
from kmtorch.prepare.stage import Preparation
from kmtorch.prepare.survey import Surveyor
from kmtorch.priors.dark_channel import DarkChannel
from kmtorch.priors.edges import Edges
from kmtorch.priors.graph import Graph
from kmtorch.priors.low_rank import LowRank
from kmtorch.priors.problem import Prior
from kmtorch.priors.quadratic import Quadratic
from kmtorch.priors.sparse import Sparse
from kmtorch.priors.stars import StarFields
from kmtorch.restore.balance import MeasuredBalance
from kmtorch.restore.closed_form import ClosedForm
from kmtorch.restore.problem import LastPass
from kmtorch.restore.splitting import HYPER_LAPLACIAN, TV_L1, Splitting
from kmtorch.restore.stage import Restoration
from kmtorch.varying.stage import Suspicion, Variation


@dataclass(frozen=True)
class Method(Loop):
    """The loop's four parts, and those of the stages around it."""

    last_pass: LastPass
    prepare: Preparation = Preparation()
    support: Support = Support()
    star_fields: StarFields | None = None  # gives those a latent step of their own
    search: Search | None = None
    varying: Variation | None = None
    judge: Judge = Judge()
    restore: Restoration = Restoration()
    linear: bool = False  # sRGB values are deblurred in linear light
    compile: bool = False
    _given: frozenset[str] = field(default=frozenset(), compare=False)  # the user's settings

    @property
    def can_vary(self) -> bool:
        return isinstance(self.kernel, MixtureKernel) and isinstance(self.schedule, Pyramid)


_UNMENDED = Preparation(bars=None, stamps=None, hot_pixels=None, highlights=None)
# The quick methods take a smaller look at the noise and at the evidence.
_QUICK_SURVEY = Surveyor(NoiseMeter(patches=4))
_GLANCE = Reader(SpectrumModel(steps=3), side=128, kernels=4)

PAPER = Method(
    schedule=SingleScale(rounds=5, tolerance=1e-3),
    kernel=MixtureKernel(Centred(), components=9, optimizer=ConjugateSteps(2), halo=None),
    energy=Intensities({"ridge": Ridge(1e-4), "covariance": Covariance(1e-2)}),
    latent=Quadratic(weight=1e-2, decay=1.1),
    last_pass=ClosedForm(weight=1e-2, decays=True),
    prepare=replace(_UNMENDED, survey=_QUICK_SURVEY),
    judge=Judge(keep_sharp=False, reader=_GLANCE),
)

MIXTURE = Method(
    schedule=Pyramid(),
    kernel=MixtureKernel(),
    energy=Gradients({"ridge": Ridge(), "leash": Leash()}),
    latent=Sparse(),
    last_pass=Splitting(),
    star_fields=StarFields(),
    search=Search(),
    judge=Judge(caution=Caution(), suspicion=Suspicion()),
    restore=Restoration(balance=MeasuredBalance()),
)

FAST = replace(
    MIXTURE,
    schedule=Pyramid(rounds=3, coarsening=1.7, skip_finest=True),
    kernel=MixtureKernel(Full(recycled=0), components=8),
    latent=Sparse(steps=5, first_threshold=0.2, last_threshold=0.007),
    # Couplings that get far in two steps.
    last_pass=HYPER_LAPLACIAN(2, margins=None, edge_weight=9, data_coupling=1, edge_coupling=180),
    prepare=Preparation(survey=_QUICK_SURVEY),
    search=None,
    judge=Judge(reader=_GLANCE),
    restore=Restoration(smoothing=0.2),
)

ROUNDED = RoundedCorners()
# The layer's. Few components keep the Hessians small.
DIFFERENTIABLE = replace(
    MIXTURE,
    kernel=MixtureKernel(Full(merging=0), components=12, optimizer=Implicit()),
    energy=Gradients(MIXTURE.energy.penalties, Whitening(corners=ROUNDED)),
    latent=Sparse(corners=ROUNDED),
    last_pass=Splitting(margins=None, glare=None, corners=ROUNDED),
    prepare=_UNMENDED,
    star_fields=None,
    search=None,
    judge=Judge(),
    restore=Restoration(balance=MeasuredBalance(grain=0.1)),
)

# `deconvolve`'s. A known kernel is trusted more, and most where it is wide.
KNOWN = replace(
    MIXTURE,
    restore=Restoration(
        balance=MeasuredBalance(
            gain=1.8,
            noise_power=0.47,
            floor_power=0.26,
            width_power=0.39,
            camera=0.2,
            camera_width=0,
        )
    ),
)

# The probe is small, and a trail that it misses is lost, so it gets more effort.
AUTO_SUPPORT = MeasuredSupport(
    probe=Loop(Pyramid(rounds=6, starts=Starts(3)), MIXTURE.kernel, MIXTURE.energy, MIXTURE.latent)
)


def for_burst(method: Method, warped: bool) -> Method:
    """Several kernels take more rounds to settle than one. What the user has set stays.

    Frames that the air has `warped` have faint wings too, so the default's guards against those go.
    """
    changes: dict[str, int | None] = {}
    if isinstance(method.latent, Sparse):  # `paper` and the comparators keep their own count
        changes["schedule.rounds"] = 12 if warped else 7
    if warped:
        changes |= dict.fromkeys(("kernel.family.haze", "energy.penalties.leash"))
        changes["kernel.family.softness"] = 0
    for path, value in changes.items():
        given = any(path.endswith(name) or name.startswith(path) for name in method._given)
        if given or not constants.has(method, path):
            continue
        if constants.lookup(method, path) == constants.lookup(MIXTURE, path):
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
        schedule=Pyramid(rounds=rounds),
        kernel=FreeKernel(tidy),
        energy=Gradients({"ridge": Ridge(ridge)}, whitening=None),
        latent=latent,
        last_pass=last_pass,
        judge=Judge(keep_sharp=False, reader=_GLANCE),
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
