"""The blur that many images share, and whether one more image has it too."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.config.methods import FAST, Method
from kmtorch.estimate.candidate import Entrant
from kmtorch.estimate.coarse_to_fine import estimate
from kmtorch.kernels.given import on_grid
from kmtorch.observe.observation import rows_of
from kmtorch.observe.preparation import Prepared
from kmtorch.ops import fourier
from kmtorch.ops.grouping import groups
from kmtorch.select.evidence import Evidence
from kmtorch.select.score import Ranking
from kmtorch.select.solution import Solution
from kmtorch.select.verdict import Verdict
from kmtorch.shared.tiles import Tile, tiles_of

OTHER_BLUR, NO_STRUCTURE = "it has another blur", "it has too little structure"
# An image's own quick kernel may beat the shared one by this, in the score plus their distance.
LEAD = 1.05
SHARPER = (
    4.0  # log odds, at most, that an image is better left than restored with the shared kernel
)
UNLIKE = 0.6  # two images' own kernels that are further apart show different blurs, as a rule
GRID = 21  # px, at least, of an image's own kernel


class Membership(NamedTuple):
    """What becomes of one image."""

    shares: bool = True  # it is restored with the shared blur
    fault: str | None = None  # why it has no part in the fit


class Glance(NamedTuple):
    """Tiles of one shape, each with a quick kernel of its own."""

    places: list[int]  # in the list that they came from
    tiles: list[Tile]
    prepared: Prepared
    kernels: Tensor  # (n, h, h)


def glances(tiles: Sequence[Tile], method: Method) -> list[Glance]:
    """Estimate each tile's blur on its own, by the fast method."""
    found = []
    for (_, *sides), places in groups([tile.pixels.shape for tile in tiles]):
        own, size = [tiles[place] for place in places], max(GRID, min(sides) // 5 | 1)
        size = min(size, min(sides) // 2 | 1)
        frames, variances = (torch.stack(part) for part in zip(*(t[:2] for t in own), strict=True))
        prepared = method.prepare.observe(frames[:, None], variances.sqrt(), size, False)
        scene = method.prepare.region.scene(prepared.roi, size)
        kernels = estimate(scene, FAST, size, [Entrant()], method.judge.scores).kernel.pixels
        found.append(Glance(places, own, prepared, kernels))
    return found


class SharedBlur(NamedTuple):
    """The solution and the verdict for one mosaic. Without them, the images have no blur in common."""

    method: Method  # that it was fitted by
    found: tuple[Solution, Verdict] | None
    checked: bool = True  # each image is asked whether it has this blur
    settled: frozenset[bytes] = frozenset()  # the digests of the tiles that are known to have it

    def for_images(self, count: int) -> tuple[Solution, Verdict]:
        """Return the solution and the verdict, with a row for each of so many images."""
        assert self.found
        solution, verdict = self.found
        rows = verdict.codes.new_zeros(count)
        return solution.rows(rows), rows_of(verdict, rows)

    def memberships(self, prepared: Prepared) -> list[Membership]:
        """Return what becomes of each image of a batch, as its best tile shows."""
        if self.found and not self.checked:
            return [Membership()] * len(prepared.shifts)
        tiles = [own[0] for own in tiles_of(prepared.roi, self.method)]
        asked = [row for row, tile in enumerate(tiles) if tile.digest not in self.settled]
        others = set(asked)
        if self.found:
            each = glances([tiles[row] for row in asked], self.method)
            others = {asked[place] for place in self.others(each)}
        flat = prepared.observation.stats.flat.flatten().tolist()
        return [
            Membership(
                not (row in others or flat[row]),
                NO_STRUCTURE if tile.worth <= 0 else OTHER_BLUR if row in others else None,
            )
            for row, tile in enumerate(tiles)
        ]

    def others(self, each: Sequence[Glance]) -> set[int]:
        """Return the places of the tiles that have another blur."""
        differ = (zip(one.places, self._differ(one).tolist(), strict=True) for one in each)
        return {place for pairs in differ for place, differs in pairs if differs}

    def _differ(self, glance: Glance) -> Tensor:
        assert self.found
        (solution, verdict), method, judge = self.found, self.method, self.method.judge
        size = glance.kernels.shape[-1]
        shared = on_grid(self._kernels(glance.tiles), size)
        if solution.stop is None and method.star_fields:  # it was measured on stars
            own = method.star_fields.stars(glance.prepared.observation, size)[1].light[:, 0]
            return _distance(shared, own) > UNLIKE
        scene = method.prepare.region.scene(glance.prepared.roi, size)
        both = torch.stack([shared / ops.total(shared), glance.kernels], 1)
        evidence = judge.evidence(scene, both[:, :, None])
        lead = judge.score(Ranking(both, scene, evidence)).diff()[:, 0]
        first = Evidence(*(part[:, :1] for part in evidence))
        doubt = judge.against_no_blur(scene, both[:, 0], first)._doubt
        assert doubt is not None
        sharper = (doubt.leave[:, 0] > SHARPER) & (verdict.strength > 0)
        return (lead + _distance(shared, glance.kernels).clamp_max(1) > LEAD) | sharper

    def _kernels(self, tiles: Sequence[Tile]) -> Tensor:
        """Return the shared kernel (n, h, h) where each tile lies."""
        assert self.found
        solution = self.found[0]
        blur, middles = solution.blur, solution.kernel.new_tensor([tile.middle for tile in tiles])
        if blur.fields and (blur.varying is None or blur.varying.all()):
            return blur.fields[0].render(*(middles * middles.new_tensor(blur.fields[0].shape)).T)
        return solution.first.expand(len(tiles), -1, -1)


def typical(each: Sequence[Glance]) -> set[int]:
    """Return the places of the tiles whose own kernels are like the most usual one: half at least."""
    size = max(one.kernels.shape[-1] for one in each)
    kernels = torch.cat([on_grid(one.kernels, size) for one in each])
    distances = _distance(kernels[:, None], kernels[None])
    own = distances[ops.median(distances, 1).argmin()]
    near = (own <= ops.median(own, 0).clamp_min(UNLIKE)).tolist()
    places = (place for one in each for place in one.places)
    return {place for place, kept in zip(places, near, strict=True) if kept}


def _distance(first: Tensor, second: Tensor) -> Tensor:
    """Return how far the MTFs of kernels (..., h, h) differ, as a share of their size."""
    shape = ops.canvas(first, first.shape[-1] // 2, first.shape[-1] // 2)
    a, b = (fourier.otf(k / ops.total(k), shape).abs() for k in (first, second))
    return (ops.total((a - b).square()) / ops.total(a * b)).sqrt()[..., 0, 0]
