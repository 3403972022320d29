"""What is done for each image, as decided from its observation. Images of one plan share a batch."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

from torch import Tensor

from kmtorch.config import constants
from kmtorch.config.methods import MIXTURE, Method, for_burst
from kmtorch.estimate.candidate import Candidate, Context
from kmtorch.estimate.coarse_to_fine import estimate
from kmtorch.estimate.schedule import Pyramid
from kmtorch.estimate.support import MeasuredSupport
from kmtorch.kernels.mixture import Mixture
from kmtorch.observe.preparation import Prepared
from kmtorch.observe.scene import RegionOfInterest, Scene

T = TypeVar("T")


class Plan(NamedTuple):
    method: Method  # the parts, with the prior and the number of components
    size: int  # of the grid that the kernel is fitted on
    shown: int  # and of the result's


def groups(choices: Sequence[T]) -> Iterator[tuple[T, list[int]]]:
    """Each distinct choice, with the rows that made it."""
    for first, choice in enumerate(choices):
        if choices.index(choice) == first:
            yield choice, [row for row, other in enumerate(choices) if other == choice]


def plans(
    prepared: Prepared, method: Method, initial: Tensor | Mixture | None
) -> tuple[list[Plan], Candidate | None]:
    """Each image's; and the kernels that a probe of the support has found, if there was one."""
    if prepared.shifts.shape[1] > 1:
        method = for_burst(method, prepared.warped)
    if isinstance(method.support, MeasuredSupport) and isinstance(method.schedule, Pyramid):
        coarsest = min(method.support.coarsest, method.schedule.coarsest)
        method = constants.replaced(method, "schedule.coarsest", coarsest)
    sizes, probe = _sizes(prepared.roi, method, initial)
    sides = prepared.roi.frames.shape[-2:]
    return [plan_for(method, sides, size, initial is None) for size in sizes], probe


def plan_for(method: Method, sides: Sequence[int], size: int, blind: bool = True) -> Plan:
    """A halo is wider than the grid, so an image without room for the one has none for the other."""
    grid = method.support.within(sides, size) if blind else size
    if grid < size and constants.has(method, "kernel.halo.doubt"):
        method = constants.replaced(method, "kernel.halo.doubt", 1e6)  # so the same graph serves
    return Plan(method, grid, size)


def candidates(
    given: Context | None, method: Method, frames: int, probe: Candidate | None = None
) -> list[Candidate]:
    """A burst has no score to choose by, and so gets only one."""
    if frames > 1:
        return [Candidate()]
    listed = [Candidate(start=number) for number in range(method.schedule.start_count)]
    if given and method.search:
        listed += method.search(given) + ([probe] if probe else [])
    return listed


def context(scene: Scene, method: Method, size: int) -> Context | None:
    """For a method with a search."""
    if method.search is None:
        return None
    schedule, scales = method.schedule, method.schedule.scales(size)
    return Context(
        scene,
        scales[min(schedule.selection(scales).number + 1, len(scales) - 1)],
        method.judge.evidence,
        method.prepare.point_lights,
        schedule.seed,
        method.search.defocus,
    )


def _sizes(
    roi: RegionOfInterest, method: Method, initial: Tensor | Mixture | None
) -> tuple[list[int], Candidate | None]:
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
    listed = candidates(context(small, probe, support.size), probe, small.frames.shape[1])
    kernel = estimate(small, probe, support.size, listed, probe.judge.scores).kernel.pixels
    return support.sizes(scene, kernel, zoom), Candidate(kernel, zoom)


def _for_probe(method: Method, support: MeasuredSupport) -> Method:
    """The method itself, unless it has no mixture in a pyramid to unfold a long trail with."""
    own = method if method.unfolds else replace(MIXTURE, schedule=Pyramid(), search=method.search)
    return constants.replaced(own, "schedule.starts", max(support.starts, own.schedule.start_count))
