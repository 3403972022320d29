"""From jobs to what the solver takes: batches of like images, or bursts."""

from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kmtorch import io
from kmtorch.cli.arguments import usage
from kmtorch.cli.jobs import Job
from kmtorch.cli.ledger import Ledger
from kmtorch.cli.places import Places
from kmtorch.config.configure import configure
from kmtorch.io import axes, fits
from kmtorch.io.formats import recording_format
from kmtorch.io.inputs import Input, taken
from kmtorch.io.kernel_files import mask_for
from kmtorch.io.transfer import holds_display_values
from kmtorch.ops.functional import check_fits
from kmtorch.ops.runtime import capacity

CPU_BATCH, CPU_VALUES = 32, 1_400_000  # images, and their values; more only fall out of the cache
SAME_LEVEL = 0.02  # a burst's frames differ by less in their means, and colours by more


class Item(NamedTuple):
    job: Job
    picture: io.Picture  # of a burst in several files, the first; of a recording, its first frame
    remarks: Sequence[str]
    bursts: Sequence[Tensor | io.Recording] = ()  # one for each page of the result
    names: Sequence[object] = ()  # of a burst's frames, if each is a file


def _are_frames(picture: io.Picture) -> bool:
    """Tell whether the three unnamed planes of a FITS cube look like a burst."""
    if fits.ASSUMED_COLOUR not in picture._remarks or len(picture.pixels) > 1:
        return False
    means = picture.pixels.nanmean((0, 2, 3))
    return bool(means.max() - means.min() <= SAME_LEVEL * picture.pixels.abs().nanmean())


class Inputs:
    def __init__(
        self, jobs: list[Job], arguments: Namespace, ledger: Ledger, device: torch.device
    ) -> None:
        self.jobs, self.arguments, self.ledger, self.device = jobs, arguments, ledger, device
        self.rooms: dict[int, int] = {}  # by an image's values, as of the first, when no batch runs
        self.smallest = configure(arguments.method, arguments.settings).method.support.smallest
        self.mask = (
            io.read(arguments.mask, max_pixels=arguments.max_pixels) if arguments.mask else None
        )
        with usage():
            self.axes = arguments.axes and axes.checked(arguments.axes)

    def _item(self, job: Job) -> Item:
        options = {"max_pixels": self.arguments.max_pixels, "bayer": self.arguments.bayer}
        recording = None
        if not recording_format(job.source):
            picture = io.read(job.source, axes=self.axes, **options)
            if self.arguments.frames and len(self.jobs) == 1 and _are_frames(picture):
                picture = io.read(job.source, axes="TYX", **options)
                remark = "its three planes are taken as frames; for colours, give --axes SYX"
                picture = replace(picture, _remarks=(remark, *picture._remarks))
        elif self.arguments.frames:
            recording = io.Recording(job.source, **options)
            picture = recording._picture(1)
        else:
            raise ValueError("it is a recording; --frames makes one picture of it")
        remarks = list(picture._remarks)
        if self.mask:
            mask = mask_for(self.mask, picture, self.arguments.invert_mask)
            picture, share = picture._with_mask(mask), 1 - float(mask.float().mean())
            if recording:
                recording._mask = mask[0]
            if share > 0.5:
                remarks.append(
                    f"the mask leaves out {share:.0%} of it; --invert-mask swaps its sense"
                )
        return Item(
            job, picture, [f"{job.source}: {r}" for r in remarks], [recording] if recording else ()
        )

    def _read(self, jobs: Iterable[Job]) -> Iterator[Item]:
        for job in jobs:
            try:
                yield self._item(job)
            except ValueError as error:
                self.ledger.fail(job.source, error)

    def surveyed(
        self, jobs: Iterable[Job], failed: Callable[[Path, ValueError], None]
    ) -> Iterator[tuple[str, int, Input]]:
        """Yield every page that the solver can take, with its name and its place among the channels."""
        for job in jobs:
            try:
                picture = self._item(job).picture
                check_fits(picture.pixels, self.smallest, self.smallest)
            except ValueError as error:
                failed(job.source, error)
                continue
            whole, several = taken(picture), len(picture.pixels) > 1
            for page, channel in enumerate(axes.channels(picture.axes)):
                one = whole._replace(batch=whole.batch[page : page + 1], batched=False)
                yield f"{job.source}{f', page {page}' * several}", channel, one

    def capacity(self, pixels: Tensor) -> int:
        if (values := pixels[0].numel()) not in self.rooms:
            on_cpu = min(CPU_BATCH, max(1, CPU_VALUES // values))
            self.rooms[values] = (
                on_cpu if self.device.type == "cpu" else capacity(pixels[0], self.device)
            )
        return self.arguments.batch_size or self.rooms[values]

    def batches(self, places: Places) -> Iterator[list[Item]]:
        """Yield batches of images that are alike, with only a bounded number left waiting."""
        waiting: dict[Any, list[Item]] = {}

        def load(items: Sequence[Item]) -> float:
            pages = sum(len(item.picture.pixels) for item in items)
            return pages / self.capacity(items[0].picture.pixels)

        for item in self._read(filter(None, map(places.settle, self.jobs))):
            pixels = item.picture.pixels
            size = self.arguments.kernel and item.picture._metadata.pixel_size
            key: Any = pixels.shape[1:], pixels.dtype, holds_display_values(item.picture), size
            key += (self.arguments.kernel and item.picture.axes.get("C"),)
            waiting.setdefault(key, []).append(item)
            fullest = max(waiting, key=lambda shape: load(waiting[shape]))
            if load(waiting[fullest]) >= 1 or sum(map(load, waiting.values())) > 3:
                yield waiting.pop(fullest)
        yield from waiting.values()

    def bursts(self, places: Places) -> Iterator[list[Item]]:
        """Yield each file with frames as a burst, and then all other files together as one more."""
        singles: list[Item] = []
        for item in self._read(self.jobs):
            (groups, _), source = axes.bursts(item.picture.axes), item.job.source
            if not item.bursts and len(groups[0]) == 1:
                if singles and item.picture.axes != singles[0].picture.axes:
                    self.ledger.fail(source, f"its size differs from {singles[0].job.source}'s")
                else:
                    singles.append(item)
            elif item.job.target == self.arguments.output and len(self.jobs) > 1:
                self.ledger.fail(source, "its pages are a burst of their own; give -o a folder")
            elif job := places.settle(item.job):
                counted = item.picture._counted()
                own = [counted] if len(groups) == 1 else [counted[group] for group in groups]
                yield [item._replace(job=job, bursts=item.bursts or own)]
        names = [item.job.source for item in singles]
        if singles and (job := places.settle(singles[0].job, names)):
            self.ledger.advance(len(singles) - 1)
            frames = torch.stack([item.picture._counted() for item in singles], 1)
            yield [singles[0]._replace(job=job, bursts=list(frames), names=names)]
