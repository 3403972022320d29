"""A user's callback and progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

from kmtorch.config import checks
from kmtorch.estimate.iteration import Step, Watch

LOOP_SHARE = 0.8  # of the time; the rest is the last pass


@contextmanager
def bar(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Show a progress bar on standard error, and yield the function that advances it."""
    from rich.console import Console  # slow to import
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as shown:
        yield partial(shown.advance, shown.add_task(label, total=total))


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
    with bar("deblurring", images) if progress else nullcontext() as advance:

        def watch(step: Step) -> None:
            for image in step.images if advance else ():
                before, done[image] = done[image], max(done[image], LOOP_SHARE * step.progress)
                advance(done[image] - before)  # type: ignore[misc]
            if callback is not None:
                latent, energy = step.latent[index[0]], step.energy[index[0]]
                callback(step._replace(kernel=step.kernel[index], latent=latent, energy=energy))

        yield watch
        if advance:
            advance(images - sum(done) + 1e-9)
