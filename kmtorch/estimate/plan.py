"""What is done for each image, as decided from its observation. Images of one plan share a batch."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

from torch import Tensor

from kmtorch.config.methods import MIXTURE, Method, for_burst
from kmtorch.estimate.candidate import Entrant, SearchProblem
from kmtorch.estimate.coarse_to_fine import estimate
from kmtorch.estimate.schedule import Pyramid
from kmtorch.estimate.search import Proposal
from kmtorch.estimate.support import MeasuredSupport
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.mixture_model import Halo, MixtureKernel
from kmtorch.observe.preparation import Prepared
from kmtorch.observe.scene import RegionOfInterest, Scene

T = TypeVar("T")
NO_HALO = Halo(doubt=1e6)  # it never gets any light, and the same compiled graph serves


class Plan(NamedTuple):
    method: Method
    size: int  # of the grid that the kernel is fitted on
    shown: int  # and of the result's
    star_field: int | None = None  # its row, if it is one; its stars are measured alone


def groups(choices: Sequence[T]) -> Iterator[tuple[T, list[int]]]:
    """Yield each distinct choice, with the rows that made it."""
    for first, choice in enumerate(choices):
        if choices.index(choice) == first:
            yield choice, [row for row, other in enumerate(choices) if other == choice]


def known_plans(prepared: Prepared, method: Method, kernels: Tensor) -> list[Plan]:
    """Return each image's plan for its known `kernels` (B, h, w)."""
    size, stars = max(kernels.shape[-2:]), method.star_fields
    found = stars.found(prepared.observation, kernels) if stars else [False] * len(kernels)
    return [Plan(method.for_stars if one else method, size, size) for one in found]


def plans(
    prepared: Prepared, method: Method, initial: Tensor | Mixture | None
) -> tuple[list[Plan], Entrant | None]:
    """Return each image's plan, and the kernels found while measuring its grid size."""
    count, size, stars = len(prepared.shifts), method.support.size, method.star_fields
    found = stars.found(prepared.observation, size) if stars else [False] * count
    for_stars = [Plan(method.for_stars, size, size, row) for row in range(count)]
    if all(found):
        return for_stars, None
    if prepared.shifts.shape[1] > 1:
        method = for_burst(method, prepared.warped)
    sizes, probe = _sizes(prepared.roi, method, initial)
    sides = prepared.roi.frames.shape[-2:]
    others = (_plan(method, sides, size, initial is None) for size in sizes)
    return [a if star else b for star, a, b in zip(found, for_stars, others, strict=True)], probe


def _plan(method: Method, sides: Sequence[int], size: int, blind: bool) -> Plan:
    grid = method.support.within(sides, size) if blind else size
    # A halo is wider than the grid, so an image without room for the one has none for the other.
    if grid < size and isinstance(method.kernel, MixtureKernel) and method.kernel.halo:
        method = replace(method, kernel=replace(method.kernel, halo=NO_HALO))
    return Plan(method, grid, size)


def search_problem(scene: Scene, method: Method, size: int) -> SearchProblem:
    lights, seed = method.prepare.point_lights, method.schedule.seed
    return SearchProblem(size, scene, method.judge.evidence, lights, seed)


def entrants(scene: Scene, method: Method, size: int) -> tuple[list[Entrant], list[Proposal]]:
    """Return the loop's first kernels, and the candidates' proposals among them.

    A burst has no score to choose by, and so gets only the point.
    """
    if scene.frames.shape[1] > 1:
        return [Entrant()], []
    trails = (Entrant(f"trail {n}", start=n) for n in range(1, method.schedule.start_count))
    proposals = method.search.before(search_problem(scene, method, size)) if method.search else []
    return [Entrant(), *trails, *(proposal.entrant for proposal in proposals)], proposals


def _sizes(
    roi: RegionOfInterest, method: Method, initial: Tensor | Mixture | None
) -> tuple[list[int], Entrant | None]:
    """Return each image's grid size, and the kernels of the reduced copy that it was measured on."""
    support = method.support
    if not isinstance(support, MeasuredSupport):
        return [support.size] * len(roi.frames), None
    scene = method.prepare.region.scene(roi, support.largest)
    if len(allowed := support.allowed(scene)) == 1:
        return allowed * len(roi.frames), None
    if initial is not None:
        kernel = initial.render() if isinstance(initial, Mixture) else initial
        return support.sizes(scene, kernel, 1.0), None
    zoom, probe = support.probe_zoom(scene), _for_probe(method, support)
    small = scene._replace(frames=scene.frames.mean(2, keepdim=True)).zoomed(zoom)
    listed, _ = entrants(small, probe, support.size)
    kernel = estimate(small, probe, support.size, listed, probe.judge.scores).kernel.pixels
    return support.sizes(scene, kernel, zoom), Entrant("reduced copy", kernel, zoom)


def _for_probe(method: Method, support: MeasuredSupport) -> Method:
    """Return the method for the reduced copy, which needs a mixture in a pyramid to unfold a trail."""
    own = method if method.unfolds else replace(MIXTURE, schedule=Pyramid(), search=method.search)
    assert isinstance(own.schedule, Pyramid)
    starts = max(support.starts, own.schedule.starts)
    return replace(own, schedule=replace(own.schedule, starts=starts))
