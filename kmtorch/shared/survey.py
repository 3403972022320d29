"""One pass over any number of images, which keeps only their best tiles, and the fit to those."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import pipeline
from kmtorch.config.methods import Method, for_mosaic
from kmtorch.observe.observation import rows_of
from kmtorch.observe.preparation import Prepared
from kmtorch.select.solution import Solution
from kmtorch.select.verdict import Verdict
from kmtorch.shared import mosaic
from kmtorch.shared.blur import NO_STRUCTURE, OTHER_BLUR, SharedBlur, glances, typical
from kmtorch.shared.tiles import Tile, best, tiles_of
from kmtorch.varying import solution as fields
from kmtorch.varying.patches import Patches

FITS = 3  # at most, each without the images that the last has shown to differ
FOR_FIELD = 6  # images give a patch at every place of a field


class _Frame(NamedTuple):
    """The patches of one image, for a field."""

    worth: float
    image: int
    patches: Patches


class Survey:
    """Its memory does not grow with the images' number. They are numbered as they come."""

    def __init__(self, method: Method) -> None:
        self.asked, self.method, self.variation = method, for_mosaic(method), fields.wanted(method)
        self.tiles: list[Tile] = []
        self.frames: list[_Frame] = []
        self.left_out: dict[int, str] = {}
        self.count = 0

    def add(self, frames: Tensor, method: Method, noise: Tensor | None) -> None:
        """Take in a batch of light (B, 1, C, H, W). Its `method` says whether that was decoded."""
        size, decoded = method.support.largest, method.linear is True
        prepared = method.prepare.observe(frames, noise, size, method.per_channel, decoded)
        each = tiles_of(prepared.roi, method)
        new = [t._replace(image=self.count + row) for row, own in enumerate(each) for t in own]
        if len(channels := {len(tile.pixels) for tile in (*self.tiles, *new)}) > 1:
            raise ValueError(
                f"with per_channel, images that share a blur need the same channels, "
                f"but have {min(channels)} and {max(channels)}"
            )
        self.left_out |= {t.image: NO_STRUCTURE for t in new if t.rank == 0 and t.worth <= 0}
        self.tiles = best([*self.tiles, *new])
        for row, own in enumerate(each if self.variation else ()):
            self._add_frame(rows_of(prepared, [row]), method, own, self.count + row)
        self.count += len(frames)

    def _add_frame(self, prepared: Prepared, method: Method, own: list[Tile], image: int) -> None:
        assert self.variation
        size, shape = method.support.size, tuple(prepared.observation.frames.shape[-2:])
        if self.frames and (other := self.frames[0].patches.shape) != shape:
            raise ValueError(
                "with varying, images that share a blur need one size, "
                f"but have {other[0]}×{other[1]} and {shape[0]}×{shape[1]} pixels"
            )
        scene = method.prepare.region.scene(prepared.roi, size)
        patches = fields.patches_of(prepared, scene, size, method, self.variation)
        frames = [*self.frames, _Frame(sum(tile.worth for tile in own), image, patches)]
        self.frames = sorted(frames, key=lambda frame: -frame.worth)[:FOR_FIELD]

    def fit(self, given: pipeline.Given) -> SharedBlur:
        """Fit the blur that most of the images have, and leave out the others."""
        firsts = [tile for tile in self.tiles if tile.rank == 0]
        each = glances(firsts, self.method) if firsts and self.count > 1 else []
        # One sharp image would put a spike into the blur of all, so the first fit is without any.
        fitted = typical(each) if each else set(range(len(firsts)))
        blur, others = SharedBlur(self.method, None), set[int]()
        for _ in range(FITS if firsts else 0):
            images = {firsts[place].image for place in fitted}
            tiles = [tile for tile in self.tiles if tile.image in images]
            solution, verdict = self.measured([tiles], given)[0]
            found = self._with_field(solution, {t.image for t in firsts} - images), verdict
            blur = SharedBlur(self.method, found, checked=bool(each))
            others = blur.others(each)
            if not (fitted & others and (fitted := fitted - others)):
                break
        self.left_out |= {firsts[place].image: OTHER_BLUR for place in others}
        self.tiles = tiles if fitted else []
        settled = frozenset(t.digest for place, t in enumerate(firsts) if place not in others)
        return blur._replace(settled=settled) if fitted else SharedBlur(self.method, None)

    def measured(
        self, each: Sequence[Sequence[Tile]], given: pipeline.Given
    ) -> list[tuple[Solution, Verdict]]:
        """Fit a blur to each of these lists of tiles."""
        frames, noise = mosaic.mosaics([[tile[:2] for tile in tiles] for tiles in each])
        prepared = self.method.prepare.observe(frames, noise, self.method.support.largest, False)
        return pipeline.measure(prepared, for_mosaic(self.asked, len(each[0])), given)

    def _with_field(self, uniform: Solution, others: set[int]) -> Solution:
        """Return the solution with a field if that wins, on a mosaic for each place in the frame."""
        frames = [frame for frame in self.frames if frame.image not in others]
        if not (self.variation and frames and uniform.stop):
            return uniform
        first, size = frames[0].patches, uniform.kernel.shape[-1]
        scenes = [frame.patches.scene for frame in frames]
        each = [
            [
                (s.frames[n, 0].where(s.trust[n] > 0, torch.nan), s.variance[n, 0, 0, 0])
                for s in scenes
            ]
            for n in range(len(first.middles))
        ]
        prepared = self.method.prepare.observe(*mosaic.mosaics(each), size, False)
        patches = first._replace(scene=self.method.prepare.region.scene(prepared.roi, size))
        method = for_mosaic(self.asked, len(scenes))
        # Several scenes at each place leave less to chance.
        variation = replace(self.variation, margin=self.variation.margin / len(scenes) ** 0.5)
        return fields.with_fields(patches, uniform, uniform.first, method, variation)


def of_whole_batch(frames: Tensor, method: Method, given: pipeline.Given) -> SharedBlur:
    """Fit one blur to all of a batch's pixels, with gradients and without any choice among them."""
    prepared = method.prepare.observe(
        frames, given.noise, method.support.size, method.latent.colour, False, given.filled
    )
    stats = prepared.observation.stats
    first = rows_of(prepared, prepared.shifts.new_zeros(1).long())
    flat = first.observation.stats._replace(flat=stats.flat.all(0, keepdim=True))
    first = first._replace(
        roi=mosaic.joined(prepared.roi), observation=first.observation._replace(stats=flat)
    )
    weight = None if given.weight is None else given.weight.mean(0, keepdim=True)
    initial = None if given.initial is None else given.initial[:1]
    own = replace(method, prepare=for_mosaic(method).prepare)
    (found,) = pipeline.measure(first, own, given._replace(weight=weight, initial=initial))
    return SharedBlur(own, found, checked=False)
