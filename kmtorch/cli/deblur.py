"""`kmtorch deblur`: read ahead, restore in batches, write behind."""

import time
import warnings
from argparse import Namespace
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from kmtorch import io
from kmtorch.api import deconvolve
from kmtorch.bursts import deblur_frames
from kmtorch.cli import console
from kmtorch.cli.arguments import as_flags, usage
from kmtorch.cli.inputs import CPU_VALUES, Inputs, Item
from kmtorch.cli.jobs import EARLIER_RESULT, Found, find_jobs, identity, names_one_file
from kmtorch.cli.ledger import Ledger, Log
from kmtorch.cli.outputs import Restored, left_out, save
from kmtorch.cli.places import Places
from kmtorch.config.configure import configure, with_tags
from kmtorch.driving import run_blind
from kmtorch.io import axes, side_files
from kmtorch.io.formats import format_of
from kmtorch.io.inputs import Input
from kmtorch.io.kernel_files import KernelFile, load_kernel
from kmtorch.io.transfer import holds_display_values
from kmtorch.kernels.mixture import Mixture
from kmtorch.ops.graphs import THREAD_NAME
from kmtorch.ops.grouping import groups
from kmtorch.ops.runtime import check_alive, pick_device
from kmtorch.result import Result
from kmtorch.shared.blur import SharedBlur
from kmtorch.shared.inputs import find_shared, in_batches

WRITERS = 4
LARGE_VALUES = 2**24  # such an image is written out before the next is begun, to bound memory
T = TypeVar("T")


def _ahead(source: Iterator[T], reader: ThreadPoolExecutor) -> Iterator[T]:
    """Produce the next value in the background while this one is in use."""
    future = reader.submit(next, source, None)
    while (value := future.result()) is not None:
        future = reader.submit(next, source, None)
        yield value


class Command:
    def __init__(self, arguments: Namespace) -> None:
        self.arguments, self.threads = arguments, torch.get_num_threads()
        with usage():
            self.device = pick_device(arguments.device)
        call = {"blind": not arguments.kernel, "burst": arguments.frames}
        console.check_settings(arguments.method, arguments.settings, **call)
        self.per_channel = arguments.settings.get("per_channel")
        self.kernel = (
            load_kernel(arguments.kernel, bool(self.per_channel)) if arguments.kernel else None
        )
        found = find_jobs(arguments.inputs, arguments.output, arguments.format, arguments.frames)
        mask = arguments.mask and identity(arguments.mask)
        jobs = [job for job in found.jobs if not mask or identity(job.source) != mask]
        if names_one_file(arguments.output, len(jobs), arguments.frames, arguments.format):
            jobs = [
                job._replace(target=arguments.output, natural=arguments.output, named=True)
                for job in jobs
            ]
        self.ledger = Ledger(None, arguments.quiet, arguments.explain)
        self.given = {identity(path) for path in (arguments.kernel, arguments.mask) if path}
        protected = (self.given | {identity(job.source) for job in jobs}) - {None}
        protected |= {identity(path) for path, why in found.unread if why != EARLIER_RESULT} - {
            None
        }
        self.places = Places(jobs, protected, self.ledger, arguments.overwrite)
        self.inputs = Inputs(jobs, arguments, self.ledger, self.device)
        self.ledger.log = Log(arguments.log, arguments.overwrite) if arguments.log else None
        for remark in self.kernel.remarks if self.kernel else ():
            self.ledger.remark(f"{arguments.kernel}: {remark}")
        self.report(found)
        self.shared = self.survey() if arguments.shared else None

    def report(self, found: Found) -> None:
        for path, cause in found.faults:
            self.ledger.fail(path, cause)
        given = self.given | {self.arguments.log and identity(self.arguments.log)}
        for path, why in found.unread:
            if identity(path) not in given:
                self.ledger.skip(path, why)
        sides = (side_files.paths(job.source) for job in found.jobs if found.others)
        given |= {identity(path) for paths in sides for path in paths}
        kinds = Counter(
            p.suffix.lower() or p.name for p in found.others if identity(p) not in given
        )
        if kinds:
            listed = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common(8))
            self.ledger.remark(
                f"skipped files that are no images: {listed}{', …' * (len(kinds) > 8)}"
            )

    def survey(self) -> dict[int, SharedBlur]:
        """Fit one blur to all inputs, or under `--per-channel` one to each channel of their stacks.

        Those with a result count too, so that a continued run finds the same. Faults are named later.
        """
        chosen, jobs = configure(self.arguments.method, self.arguments.settings), self.inputs.jobs
        found, wanted = dict[int, SharedBlur](), {0}

        def pages(own: int) -> Iterator[Input]:
            with console.progress("surveying", len(jobs), self.arguments.quiet) as advance:
                for job in jobs:
                    for _, channel, one in self.inputs.surveyed([job], lambda path, error: None):
                        wanted.add(channel := channel if self.per_channel else 0)
                        yield from [one] * (channel == own)
                    advance(1)

        while waiting := wanted - found.keys():
            batches = in_batches(pages(min(waiting)), chosen, None)
            found[min(waiting)] = find_shared(batches, chosen, self.device)[0]
        return found

    def options(self, item: Item) -> dict[str, Any]:
        """Return the user's settings, with what the file's tags say of its tones."""
        options = {"device": self.device, **self.arguments.settings}
        return with_tags(options, holds_display_values(item.picture), self.arguments.method)

    def merged(self, item: Item) -> Restored:
        options = self.options(item) | {"best": self.arguments.best}
        results = [deblur_frames(burst, self.arguments.method, **options) for burst in item.bursts]
        source, first = item.job.source, item.bursts[0]
        remarks = (
            [f"{source}: {first.remark}"]
            if isinstance(first, io.Recording) and first.remark
            else []
        )
        for result in results:
            remarks += left_out(source, item.names, result.left_out or {})
        images = torch.stack([result.image for result in results])
        return Restored(images, results, list(dict.fromkeys(remarks)))

    def known(self, file: KernelFile, picture: io.Picture) -> tuple[Any, bool, list[str]]:
        """Return the kernel for this picture, whether it is one per channel, and what was done to it."""
        channels = picture.axes.get("C", picture.pixels.shape[1])
        if isinstance(file.blur, Mixture):
            several = file.blur.halo.shape == (channels,)
        else:
            several = file.has_channels and (self.per_channel or channels > 1)
        several = bool(several) and self.per_channel is not False
        kernel, remarks = file.for_image(picture, several)
        if several and "C" in picture.axes and len(getattr(kernel, "halo", kernel)) != channels:
            count = len(getattr(kernel, "halo", kernel))
            raise ValueError(
                f"it has {channels} channels, and {self.arguments.kernel} {count} kernels"
            )
        return kernel, several, [f"{self.arguments.kernel}: {as_flags(r)}" for r in remarks]

    def solved(self, pixels: Tensor, item: Item, channel: int) -> Restored:
        """Restore pages that are of one `channel` of their stacks, in files that are like `item`."""
        options, method = self.options(item), self.arguments.method
        if self.kernel is not None:
            kernel, several, remarks = self.known(self.kernel, item.picture)
            if several and "C" in item.picture.axes:
                kernel, several = kernel[channel], False
            options["per_channel"] = several
            images = deconvolve(pixels, kernel, **options)
            return Restored(images, [None] * len(pixels), remarks)
        shared = self.shared and self.shared[channel]
        chosen = configure(method, {k: v for k, v in options.items() if k != "device"})
        batch = run_blind(pixels[:, None], chosen, self.device, None, None, shared or None)
        batch = batch._of_single_frames()
        return Restored(batch.image, [batch[row] for row in range(len(pixels))])

    def restore(self, items: Sequence[Item]) -> list[Restored]:
        if self.arguments.frames:
            return [self.merged(item) for item in items]
        pages = [item.picture._counted() for item in items]
        pixels, apart = torch.cat(pages) if len(pages) > 1 else pages[0], self.kernel or self.shared
        apart = apart and (self.per_channel or self.kernel)
        channels = [c if apart else 0 for item in items for c in axes.channels(item.picture.axes)]
        results: dict[int, Result | None] = {}
        whole, remarks = pixels.new_empty(0), list[str]()
        for channel, rows in groups(channels):
            for chunk in torch.tensor(rows, device="cpu").split(self.inputs.capacity(pixels)):
                every = len(chunk) == len(pixels)  # a large image is not copied
                done = self.solved(pixels if every else pixels[chunk], items[0], channel)
                results |= zip(chunk.tolist(), done.results, strict=True)
                remarks = list(done.remarks)
                if every:
                    whole = done.pixels
                else:
                    whole = whole if whole.numel() else torch.empty_like(pixels)
                    whole[chunk] = done.pixels.to(whole)
        each = (results[row] for row in range(len(pixels)))
        parts = whole.split([len(part) for part in pages])
        return [Restored(part, [next(each) for _ in part], remarks) for part in parts]

    def attempt(self, items: Sequence[Item]) -> list[tuple[Item, Restored]]:
        """Restore a batch. If it fails, try each image alone, so that only the guilty one is lost."""
        try:
            start, restored = time.perf_counter(), self.restore(items)
        except (ValueError, RuntimeError, MemoryError) as error:
            check_alive(self.device, error)
            if len(items) == 1:
                self.ledger.fail(items[0].job.source, error)
                return []
        else:
            each = (time.perf_counter() - start) / sum(len(r.pixels) for r in restored)
            timed = (r._replace(seconds=each * len(r.pixels)) for r in restored)
            return list(zip(items, timed, strict=True))
        return [done for item in items for done in self.attempt([item])]

    def paired(self, batches: Iterator[list[Item]]) -> Iterator[tuple[list[Item], ...]]:
        """Yield small batches in twos on a CPU, where much of a fit cannot use a second thread."""
        held: tuple[list[Item], ...] = ()
        for items in batches:
            small = sum(item.picture.pixels.numel() for item in items) <= CPU_VALUES
            small = small and not items[0].bursts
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

    def write(self, item: Item, restored: Restored) -> Callable[[], None]:
        """Write one result, and return what enters it in the ledger, which keeps the inputs' order."""
        source, target, *_ = item.job
        known = self.kernel and self.kernel.blur
        blurs = (result.mixture if result else known for result in restored.results)
        wanted = self.ledger.log or format_of(target) == "FITS"
        psfs = [blur._typical() if wanted and isinstance(blur, Mixture) else None for blur in blurs]
        try:
            written = save(item.job, item.picture, restored, self.arguments, self.places, psfs)
        except io.FileError as error:
            return partial(self.ledger.fail, source, error)
        remarks = [*item.remarks, *restored.remarks, *(f"{target}: {r}" for r in written)]
        remarks += [f"{source}: its result is {target}"] * (not self.arguments.output)
        done = source, target, restored.results, psfs, restored.seconds, remarks
        return partial(self.ledger.done, *done)

    def run(self) -> int:
        reader, clerk, writers = (ThreadPoolExecutor(n, THREAD_NAME) for n in (1, 1, WRITERS))
        inputs, writing = self.inputs, deque[Future[None]]()

        def hand_over(item: Item, restored: Restored) -> Future[None]:
            written = writers.submit(self.write, item, restored)
            return clerk.submit(lambda: written.result()())

        bar = console.progress("deblurring", len(inputs.jobs), self.arguments.quiet)
        with closing(self.ledger), bar as self.ledger.advance:
            try:
                batches = (inputs.bursts if self.arguments.frames else inputs.batches)(self.places)
                for group in _ahead(self.paired(batches), reader):
                    done = self.side_by_side(*group) if len(group) > 1 else self.attempt(*group)
                    while writing:
                        writing.popleft().result()
                    writing.extend(hand_over(*pair) for pair in done)
                    large = any(item.picture.pixels.numel() > LARGE_VALUES for item, _ in done)
                    del done, group
                    while large and writing:
                        writing.popleft().result()
            finally:
                inputs.jobs.clear()  # stops the reader; finished images are still written
                for pool in (reader, writers, clerk):
                    pool.shutdown()
        for future in writing:
            future.result()
        return int(self.ledger.counts["failed"] > 0)


def run(arguments: Namespace) -> int:
    # The ledger says these, once and with their file.
    warnings.simplefilter("ignore", io.FileWarning)
    warnings.filterwarnings("ignore", "kernel looks wrong")
    return Command(arguments).run()
