"""`kmtorch deblur`: read ahead, restore in batches, write behind."""

import os
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from kmtorch import io
from kmtorch.api import deblur, deconvolve
from kmtorch.bursts import deblur_frames
from kmtorch.cli import console
from kmtorch.cli.arguments import usage
from kmtorch.cli.jobs import Job, find_jobs, identity, names_one_file
from kmtorch.cli.outputs import Restored, left_out, save
from kmtorch.formats import recording_format
from kmtorch.io.picture import cause
from kmtorch.runtime import pick_device
from kmtorch.solver.configure import BURST

# Pixels × channels per batch. On a CPU, larger batches only fall out of the cache.
BATCH_VALUES = {"cpu": 1_400_000, "gpu": 16_000_000}
LARGEST_BATCH = 32
LARGE_VALUES = 2**24  # such an image is written out before the next is begun, to bound memory
T = TypeVar("T")


class Item(NamedTuple):
    job: Job
    picture: io.Picture  # of a recording, only the first frame
    recording: io.Recording | None = None
    names: Sequence[object] = ()  # of a burst's frames, if each is a file


def _ahead(source: Iterator[T], reader: ThreadPoolExecutor) -> Iterator[T]:
    """Produce the next value in the background while this one is in use."""
    future = reader.submit(next, source, None)
    while (value := future.result()) is not None:
        future = reader.submit(next, source, None)
        yield value


class Command:
    def __init__(self, arguments: Namespace) -> None:
        self.arguments, self.failed, self.skipped = arguments, False, 0
        with usage():
            self.device = pick_device(arguments.device)
        call = {"blind": not arguments.kernel, "single_start": BURST if arguments.frames else None}
        console.check_settings(arguments.method, arguments.settings, **call)
        self.kernel = io.read_kernel(arguments.kernel) if arguments.kernel else None
        self.budget = BATCH_VALUES["cpu" if self.device.type == "cpu" else "gpu"]
        self.threads = torch.get_num_threads()
        self.advance: Callable[[int], None] = lambda count: None
        jobs = find_jobs(
            arguments.inputs, arguments.output, arguments.format, self.fail, arguments.frames
        )
        if names_one_file(arguments.output, len(jobs), arguments.frames, arguments.format):
            jobs = [job._replace(target=arguments.output, named=True) for job in jobs]
        self.jobs = jobs
        sources = [job.source for job in jobs] + ([arguments.kernel] if arguments.kernel else [])
        self.inputs = {identity(source) for source in sources} - {None}

    def fail(self, message: object, count: int = 0) -> None:
        self.failed = True
        console.say(message)
        self.advance(count)

    def wanted(self, job: Job) -> bool:
        if identity(job.target) in self.inputs:
            self.fail(f"{job.target}: it is an input, which is never overwritten", 1)
        elif self.arguments.overwrite or not os.path.lexists(job.target):
            return True
        elif job.named:
            self.fail(f"{job.target}: it exists; use --overwrite to replace it", 1)
        else:
            self.skipped += 1
            self.advance(1)
        return False

    def read(self, jobs: Iterable[Job]) -> Iterator[Item]:
        for job in jobs:
            try:
                if not recording_format(job.source):
                    yield Item(job, io.read(job.source, max_pixels=self.arguments.max_pixels))
                elif self.arguments.frames:
                    recording = io.Recording(job.source, max_pixels=self.arguments.max_pixels)
                    yield Item(job, recording._picture(1), recording)
                else:
                    self.fail(
                        f"{job.source}: it is a recording; --frames makes one picture of it", 1
                    )
            except io.FileError as error:
                self.fail(error, 1)

    def capacity(self, pixels: Tensor) -> int:
        fitting = min(LARGEST_BATCH, max(1, self.budget // pixels[0].numel()))
        return self.arguments.batch_size or fitting

    def batches(self) -> Iterator[list[Item]]:
        """Images of one shape together, with a bounded amount waiting."""
        waiting: dict[Any, list[Item]] = {}

        def load(items: Sequence[Item]) -> float:
            return sum(len(i.picture.pixels) for i in items) / self.capacity(
                items[0].picture.pixels
            )

        for item in self.read(filter(self.wanted, self.jobs)):
            key = item.picture.pixels.shape[1:], item.picture.pixels.dtype
            waiting.setdefault(key, []).append(item)
            fullest = max(waiting, key=lambda shape: load(waiting[shape]))
            if load(waiting[fullest]) >= 1 or sum(map(load, waiting.values())) > 3:
                yield waiting.pop(fullest)
        yield from waiting.values()

    def bursts(self) -> Iterator[list[Item]]:
        """A file with pages is a burst of its own; all single images together are one more."""
        singles: list[Item] = []
        for item in self.read(self.jobs):
            shape = item.picture.pixels.shape
            own = shape[0] > 1 or item.recording is not None
            if own and item.job.target == self.arguments.output and len(self.jobs) > 1:
                self.fail(
                    f"{item.job.source}: its pages are a burst of their own; give -o a folder", 1
                )
            elif own:
                yield from [[item]] if self.wanted(item.job) else []
            elif singles and shape != singles[0].picture.pixels.shape:
                self.fail(f"{item.job.source}: its size differs from {singles[0].job.source}'s", 1)
            else:
                singles.append(item)
        if singles and self.wanted(singles[0].job):
            self.advance(len(singles) - 1)
            pixels = torch.cat([item.picture.pixels for item in singles])
            names = [item.job.source for item in singles]
            yield [Item(singles[0].job, replace(singles[0].picture, pixels=pixels), names=names)]

    def restore(self, items: Sequence[Item]) -> list[Restored]:
        pages = [item.picture.pixels for item in items]
        pixels, method = torch.cat(pages) if len(pages) > 1 else pages[0], self.arguments.method
        options = {"device": self.device, **self.arguments.settings}
        if self.arguments.frames:
            job, _, recording, names = items[0]
            joint = deblur_frames(recording or pixels, method, best=self.arguments.best, **options)
            if recording and recording.remark:
                console.say(f"{job.source}: {recording.remark}")
            for message in left_out(job.source, names, joint.left_out or {}):
                console.say(message)
            return [Restored(joint.image[None], [joint])]
        chunks, results = pixels.split(self.capacity(pixels)), []
        if self.kernel is not None:
            images = [deconvolve(chunk, self.kernel, **options) for chunk in chunks]
        else:
            batches = [deblur(chunk, method, **options) for chunk in chunks]
            images = [batch.image for batch in batches]
            results = [batch[row] for batch in batches for row in range(len(batch.image))]
        restored, start = [], 0
        for part in (torch.cat(images) if len(images) > 1 else images[0]).split(
            [len(p) for p in pages]
        ):
            restored.append(Restored(part, results[start : start + len(part)]))
            start += len(part)
        return restored

    def attempt(self, items: Sequence[Item]) -> list[tuple[Item, Restored]]:
        """If a batch fails, each image is tried alone, so that only the guilty one is lost."""
        try:
            return list(zip(items, self.restore(items), strict=True))
        except (ValueError, RuntimeError, MemoryError) as error:
            if len(items) == 1:
                named = isinstance(error, io.FileError)
                self.fail(error if named else f"{items[0].job.source}: {cause(error)}", 1)
                return []
        return [done for item in items for done in self.attempt([item])]

    def paired(self, batches: Iterator[list[Item]]) -> Iterator[tuple[list[Item], ...]]:
        """Small batches in twos on a CPU: much of a kernel fit cannot use a second thread."""
        held: tuple[list[Item], ...] = ()
        for items in batches:
            small = sum(item.picture.pixels.numel() for item in items) <= self.budget
            small = small and not items[0].recording
            if not (small and self.device.type == "cpu" and self.threads > 1):
                yield (items,)
            elif held:
                yield (*held, items)
                held = ()
            else:
                held = (items,)
        if held:
            yield held

    def side_by_side(self, first: list[Item], second: list[Item]) -> list[tuple[Item, Restored]]:
        torch.set_num_threads(self.threads // 2)
        try:
            with ThreadPoolExecutor(1) as helper:
                other = helper.submit(self.attempt, second)
                return self.attempt(first) + other.result()
        finally:
            torch.set_num_threads(self.threads)

    def write(self, item: Item, restored: Restored) -> None:
        try:
            save(item.job, item.picture, restored, self.arguments, self.inputs)
            self.advance(1)
        except io.FileError as error:
            self.fail(error, 1)

    def run(self) -> int:
        reader, writer = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        writing: deque[Future[None]] = deque()
        with console.progress("deblurring", len(self.jobs)) as self.advance:
            try:
                batches = self.bursts() if self.arguments.frames else self.batches()
                for group in _ahead(self.paired(batches), reader):
                    done = self.side_by_side(*group) if len(group) > 1 else self.attempt(*group)
                    while writing:
                        writing.popleft().result()
                    writing.extend(writer.submit(self.write, *pair) for pair in done)
                    large = any(item.picture.pixels.numel() > LARGE_VALUES for item, _ in done)
                    del done, group
                    while large and writing:
                        writing.popleft().result()
            finally:
                self.jobs.clear()  # stops the reader; finished images are still written
                reader.shutdown()
                writer.shutdown()
        for future in writing:
            future.result()
        if self.skipped:
            console.say(f"kept {self.skipped} existing results; --overwrite replaces them")
        return int(self.failed)


def run(arguments: Namespace) -> int:
    return Command(arguments).run()
