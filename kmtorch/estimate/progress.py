"""A user's callback and progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from kmtorch.config import checks
from kmtorch.estimate.iteration import Step, Watch

LOOP_SHARE = 0.8  # of the time; the rest is the last pass


@contextmanager
def bar(label: str, total: float, shown: bool = True) -> Iterator[Callable[[float], None]]:
    """Yield the function that advances a progress bar, which is `shown` on standard error."""
    if not shown:  # a disabled bar still prints a line, in older versions
        yield lambda count: None
        return
    from rich.console import Console  # slow to import
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    above = sys.stdout.isatty()  # what is printed goes above the bar, unless it is for a file
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=above) as progress:
        yield partial(progress.advance, progress.add_task(label, total=total))


@contextmanager
def watching(
    callback: Watch | None, progress: bool, images: int, index: tuple[int | slice, ...]
) -> Iterator[Watch | None]:
    """Yield what the loop reports to. `index` gives a step's kernels the result's shape."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {type(callback).__name__}")
    if not checks.flag("progress", progress) and callback is None:
        yield None
        return
    done = [0.0] * images
    with bar("deblurring", images, progress) as advance:

        def watch(step: Step) -> None:
            for image in step.images:
                before, done[image] = done[image], max(done[image], LOOP_SHARE * step.progress)
                advance(done[image] - before)
            if callback is not None:
                latent, energy = step.latent[index[0]], step.energy[index[0]]
                callback(step._replace(kernel=step.kernel[index], latent=latent, energy=energy))

        yield watch
        advance(images - sum(done) + 1e-9)
