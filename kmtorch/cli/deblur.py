"""`kmtorch deblur`: read ahead, restore in batches, write behind."""

import time
import warnings
from argparse import Namespace
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import Any, TypeVar

import torch

from kmtorch import io
from kmtorch.api import deblur, deconvolve
from kmtorch.bursts import deblur_frames
from kmtorch.cli import console
from kmtorch.cli.arguments import as_flags, usage
from kmtorch.cli.inputs import Inputs, Item
from kmtorch.cli.jobs import EARLIER_RESULT, Found, find_jobs, identity, names_one_file
from kmtorch.cli.ledger import Ledger, Log
from kmtorch.cli.outputs import Restored, left_out, save
from kmtorch.cli.places import Places
from kmtorch.config.configure import with_tags
from kmtorch.io.formats import format_of
from kmtorch.io.kernel_files import KernelFile, load_kernel
from kmtorch.io.transfer import holds_display_values
from kmtorch.kernels.mixture import Mixture
from kmtorch.ops.runtime import check_alive, pick_device
from kmtorch.result import Result

# Pixels × channels per batch. On a CPU, larger batches only fall out of the cache.
BATCH_VALUES = {"cpu": 1_400_000, "gpu": 16_000_000}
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
        budget = BATCH_VALUES["cpu" if self.device.type == "cpu" else "gpu"]
        self.given = {identity(path) for path in (arguments.kernel, arguments.mask) if path}
        protected = (self.given | {identity(job.source) for job in jobs}) - {None}
        protected |= {identity(path) for path, why in found.unread if why != EARLIER_RESULT} - {
            None
        }
        self.places = Places(jobs, protected, self.ledger, arguments.overwrite)
        self.inputs = Inputs(jobs, arguments, self.places, budget)
        self.ledger.log = Log(arguments.log, arguments.overwrite) if arguments.log else None
        for remark in self.kernel.remarks if self.kernel else ():
            self.ledger.remark(f"{arguments.kernel}: {remark}")
        self.report(found)

    def report(self, found: Found) -> None:
        for path, cause in found.faults:
            self.ledger.fail(path, cause)
        given = self.given | {self.arguments.log and identity(self.arguments.log)}
        for path, why in found.unread:
            if identity(path) not in given:
                self.ledger.skip(path, why)
        kinds = Counter(
            p.suffix.lower() or p.name for p in found.others if identity(p) not in given
        )
        if kinds:
            listed = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common(8))
            self.ledger.remark(
                f"skipped files that are no images: {listed}{', …' * (len(kinds) > 8)}"
            )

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
        """The kernel for this picture, whether it is one per channel, and what was done to it."""
        if isinstance(file.blur, Mixture):
            several = file.blur.halo.shape == picture.pixels.shape[1:2]
        else:
            several = file.has_channels and (self.per_channel or picture.pixels.shape[1] > 1)
        several = bool(several) and self.per_channel is not False
        kernel, remarks = file.for_image(picture, several)
        return kernel, several, [f"{self.arguments.kernel}: {as_flags(r)}" for r in remarks]

    def restore(self, items: Sequence[Item]) -> list[Restored]:
        if self.arguments.frames:
            return [self.merged(item) for item in items]
        pages = [item.picture._counted() for item in items]
        pixels = torch.cat(pages) if len(pages) > 1 else pages[0]
        options = self.options(items[0])
        chunks = pixels.split(self.inputs.capacity(pixels))
        results: list[Result | None] = [None] * len(pixels)
        remarks: list[str] = []
        if self.kernel is not None:
            kernel, options["per_channel"], remarks = self.known(self.kernel, items[0].picture)
            images = [deconvolve(chunk, kernel, **options) for chunk in chunks]
        else:
            batches = [deblur(chunk, self.arguments.method, **options) for chunk in chunks]
            images = [batch.image for batch in batches]
            results = [batch[row] for batch in batches for row in range(len(batch.image))]
        whole, each = torch.cat(images) if len(images) > 1 else images[0], iter(results)
        parts = whole.split([len(part) for part in pages])
        return [Restored(part, [next(each) for _ in part], remarks) for part in parts]

    def attempt(self, items: Sequence[Item]) -> list[tuple[Item, Restored]]:
        """If a batch fails, each image is tried alone, so that only the guilty one is lost."""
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
        """Small batches in twos on a CPU: much of a kernel fit cannot use a second thread."""
        held: tuple[list[Item], ...] = ()
        for items in batches:
            small = sum(item.picture.pixels.numel() for item in items) <= self.inputs.budget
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

    def write(self, item: Item, restored: Restored) -> None:
        source, target, *_ = item.job
        known = self.kernel and self.kernel.blur
        blurs = (result.mixture if result else known for result in restored.results)
        wanted = self.ledger.log or format_of(target) == "FITS"
        psfs = [blur._typical() if wanted and isinstance(blur, Mixture) else None for blur in blurs]
        try:
            written = save(item.job, item.picture, restored, self.arguments, self.places, psfs)
        except io.FileError as error:
            self.ledger.fail(source, error)
        else:
            remarks = [*item.remarks, *restored.remarks, *(f"{target}: {r}" for r in written)]
            self.ledger.done(source, target, restored.results, psfs, restored.seconds, remarks)
            if not self.arguments.output:
                self.ledger.remark(f"{source}: its result is {target}")

    def run(self) -> int:
        reader, writer, inputs = ThreadPoolExecutor(1), ThreadPoolExecutor(1), self.inputs
        writing: deque[Future[None]] = deque()
        bar = console.progress("deblurring", len(inputs.jobs), self.arguments.quiet)
        with closing(self.ledger), bar as self.ledger.advance:
            try:
                batches = inputs.bursts() if self.arguments.frames else inputs.batches()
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
                inputs.jobs.clear()  # stops the reader; finished images are still written
                reader.shutdown()
                writer.shutdown()
        for future in writing:
            future.result()
        return int(self.ledger.counts["failed"] > 0)


def run(arguments: Namespace) -> int:
    # The ledger says these, once and with their file.
    warnings.simplefilter("ignore", io.FileWarning)
    warnings.filterwarnings("ignore", "kernel looks wrong")
    return Command(arguments).run()
