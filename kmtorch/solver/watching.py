"""A user's callback and progress bar."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from kmtorch import checks
from kmtorch.estimate.course import Step, Watch

LOOP_SHARE = 0.8  # of the time; the rest is the last pass


@contextmanager
def watching(
    callback: Watch | None, progress: bool, images: int, index: tuple[int | slice, ...]
) -> Iterator[Watch | None]:
    """What the loop reports to. `index` gives a step's kernels (B, T, h, h) the result's shape."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {type(callback).__name__}")
    if not checks.flag("progress", progress) and callback is None:
        yield None
        return
    done = [0.0] * images
    with ExitStack() as stack:
        if progress:
            from rich.console import Console  # slow to import
            from rich.progress import Progress

            bar = stack.enter_context(Progress(console=Console(stderr=True), redirect_stdout=False))
            task = bar.add_task("deblurring", total=images)

        def watch(step: Step) -> None:
            if progress:
                for image in step.images:
                    done[image] = max(done[image], LOOP_SHARE * step.progress)
                bar.update(task, completed=sum(done))
            if callback is not None:
                latent, energy = step.latent[index[0]], step.energy[index[0]]
                callback(step._replace(kernel=step.kernel[index], latent=latent, energy=energy))

        yield watch
        if progress:
            bar.update(task, completed=images)
