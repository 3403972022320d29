"""What is done for each image, as decided from its observation. Images of one plan share a batch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from kmtorch.config import constants
from kmtorch.config.methods import MIXTURE, Method, for_burst, for_long_blur
from kmtorch.estimate.candidate import Entrant, SearchProblem
from kmtorch.estimate.coarse_to_fine import estimate
from kmtorch.estimate.schedule import Pyramid
from kmtorch.estimate.search import Proposal
from kmtorch.estimate.support import MeasuredSupport
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.mixture_model import Halo, MixtureKernel
from kmtorch.observe.observation import rows_of
from kmtorch.observe.preparation import Prepared
from kmtorch.observe.scene import RegionOfInterest, Scene
from kmtorch.ops.graphs import evened, replayable
from kmtorch.priors.sparse import Sparse

NO_HALO = Halo(doubt=1e6)  # it never gets any light, and the same compiled graph serves


class Plan(NamedTuple):
    method: Method
    size: int  # of the grid that the kernel is fitted on
    shown: int  # and of the result's
    star_field: bool = False  # its kernel is measured on its stars
    apart: bool = False  # its bands are restored one by one
    shares: bool = False  # it is restored with a blur that was found on many images
    fault: str | None = None  # why it had no part in finding that


def known_plans(prepared: Prepared, method: Method, kernels: Tensor) -> list[Plan]:
    """Return each image's plan for its known `kernels` (B, h, w)."""
    size, stars = max(kernels.shape[-2:]), method.star_fields
    found = stars.found(prepared.observation, kernels) if stars else {}
    plain = (Plan(method, size, size, apart=apart) for apart in _apart(prepared))
    return [Plan(method.for_stars, size, size) if n in found else b for n, b in enumerate(plain)]


def _apart(prepared: Prepared) -> list[bool]:
    return [False] * len(prepared.shifts) if prepared.apart is None else prepared.apart.tolist()


def plans(
    prepared: Prepared, method: Method, initial: Tensor | Mixture | None
) -> tuple[list[Plan], Entrant | None]:
    """Return each image's plan, and the kernels found while measuring its grid size."""
    for_stars = _star_plans(prepared, method)
    if len(for_stars) == len(prepared.shifts):
        return list(for_stars.values()), None
    if prepared.shifts.shape[1] > 1:
        method = for_burst(method, prepared.warped)
    sizes, probe = _sizes(prepared.roi, method, initial)
    sides = prepared.roi.frames.shape[-2:]
    others = (
        _plan(method, sides, size, initial is None)._replace(apart=apart)
        for size, apart in zip(sizes, _apart(prepared), strict=True)
    )
    return [for_stars.get(row, plan) for row, plan in enumerate(others)], probe


def _star_plans(prepared: Prepared, method: Method) -> dict[int, Plan]:
    """Return the plan of each row that is a star field, on the smallest grid that holds its stars."""
    if not method.star_fields:
        return {}
    sizes = method.support.allowed(prepared.roi.frames.shape[-2:])
    found = method.star_fields.grids(prepared.observation, sizes)
    return {row: Plan(method.for_stars, size, size, True) for row, size in found.items()}


def _plan(method: Method, sides: Sequence[int], size: int, blind: bool) -> Plan:
    grid = method.support.within(sides, size) if blind else size
    # A halo is wider than the grid, so an image without room for the one has none for the other.
    if grid < size and isinstance(method.kernel, MixtureKernel) and method.kernel.halo:
        method = replace(method, kernel=replace(method.kernel, halo=NO_HALO))
    return Plan(for_long_blur(method) if grid > MIXTURE.support.size else method, grid, size)


def search_problem(scene: Scene, method: Method, size: int) -> SearchProblem:
    lights, seed = method.prepare.point_lights, method.schedule.seed
    return SearchProblem(size, scene, method.judge.evidence, lights, seed)


def suited(method: Method, scene: Scene, size: int) -> Method:
    """Return the method with only those candidates that can serve an image of this `scene`."""
    search = method.search and method.search.suited(search_problem(scene, method, size))
    return replace(method, search=search)


def entrants(scene: Scene, method: Method, size: int) -> tuple[list[Entrant], list[Proposal]]:
    """Return the loop's first kernels, and the candidates' proposals among them.

    A burst has no score to choose by, and so gets only the point.
    """
    if scene.frames.shape[1] > 1:
        return [Entrant()], []
    trails = (Entrant(f"trail {n}", start=n) for n in range(1, method.schedule.start_count))
    proposals = method.search.before(search_problem(scene, method, size)) if method.search else []
    listed = [Entrant(), *trails, *(proposal.entrant for proposal in proposals)]
    if method.search and method.search.ground and isinstance(method.latent, Sparse):
        listed += method.search.on_ground(scene, listed)
    return listed, proposals


def _sizes(
    roi: RegionOfInterest, method: Method, initial: Tensor | Mixture | None
) -> tuple[list[int], Entrant | None]:
    """Return each image's grid size, and the kernels of the reduced copy that it was measured on."""
    support, (count, frames, _, *sides) = method.support, roi.frames.shape
    support = support if initial is None else replace(support, room=None)  # as `_plan` has it
    allowed = support.allowed(sides)
    sizes = allowed[:1] * count
    if len(allowed) == 1 or not isinstance(support, MeasuredSupport):
        return sizes, None
    usual = method.prepare.region.scene(roi, support.size)
    if initial is not None:
        kernel = initial.render() if isinstance(initial, Mixture) else initial
        return support.sizes(usual, kernel, 1.0), None
    if not (least := support.least_sizes(usual)):
        return sizes, None
    rows = evened(list(least), roi.frames)
    scene = method.prepare.region.scene(rows_of(roi, rows), support.largest)
    zoom, probe = support.probe_zoom(scene.frames.shape[-2:]), _for_probe(method, support)
    small = scene._replace(frames=scene.frames.mean(2, keepdim=True)).zoomed(zoom)
    kernel = _probed(small, suited(probe, small, support.probe), support.probe)
    grows = support.overflows(small, kernel, zoom, probe.judge.scores)
    needed = zip(rows, support.sizes(scene, kernel, zoom), grows, strict=True)
    found = {row: max(size, least[row]) for row, size, gains in needed if gains}
    places = [rows.index(row) if row in found else 0 for row in range(count)]
    entrant = Entrant("reduced copy", kernel[places], zoom) if frames == 1 else None
    return [found.get(row, size) for row, size in enumerate(sizes)], entrant


@replayable
def _probed(scene: Scene, method: Method, size: int) -> Tensor:
    listed, _ = entrants(scene, method, size)
    return estimate(scene, method, size, listed, method.judge.scores).kernel.pixels


def _for_probe(method: Method, support: MeasuredSupport) -> Method:
    """Return the method for the reduced copy, which needs a mixture in a pyramid to unfold a trail."""
    own = method if method.unfolds else replace(MIXTURE, search=method.search)
    assert isinstance(own.schedule, Pyramid) and isinstance(own.kernel, MixtureKernel)
    starts = max(support.starts, own.schedule.starts)
    kernel = replace(own.kernel, proximal=min(own.kernel.proximal, support.proximal))
    own = for_long_blur(replace(own, schedule=replace(own.schedule, starts=starts), kernel=kernel))
    # The longest trails look like lines at every scale of a reduced copy.
    lines = "energy.penalties.second_moment.along_lines"
    return constants.replaced(own, lines, 0.0) if constants.has(own, lines) else own
