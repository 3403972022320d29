"""A caller's images, in batches, on their way into a shared fit."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch

from kmtorch import pipeline
from kmtorch.config.configure import Configured
from kmtorch.driving import with_tones, working_copy
from kmtorch.estimate.iteration import Watch
from kmtorch.io import inputs
from kmtorch.kernels.given import first_guess
from kmtorch.ops import functional, runtime
from kmtorch.ops.compiling import compiling
from kmtorch.shared.blur import SharedBlur
from kmtorch.shared.survey import Survey

T = TypeVar("T")
SURVEYED_VALUES = 2**19  # of a list's images are observed at once


def lights(
    one: inputs.Input, chosen: Configured, device: torch.device, step: Callable[..., T]
) -> list[T]:
    """Run `step` on an input's light, method and noise, in chunks that fit the device's memory."""
    method = with_tones(chosen, one.encoded).method
    functional.check_fits(one.batch, method.support.smallest, method.support.smallest)
    noise = chosen.deviations(len(one.batch), runtime.moved(one.batch.new_zeros(()), device))

    def work(rows: slice) -> T:
        light = working_copy(one.batch[rows, None], device, method)[0]
        return step(light, method, None if noise is None else noise[rows])

    with runtime.solving(device):
        return runtime.in_chunks(work, one.batch, device)


def find_shared(
    each: Iterable[tuple[inputs.Input, Configured]],
    chosen: Configured,
    device: torch.device,
    initial: Any = None,
    watch: Watch | None = None,
) -> tuple[SharedBlur, Survey]:
    """Fit one blur to all of these inputs, each of which comes with its own noise."""
    survey = Survey(chosen.method)
    for one, own in each:
        lights(one, own, device, survey.add)
    if initial is not None and survey.tiles:
        initial = first_guess(initial, 1, chosen.method.support.largest, survey.tiles[0].pixels)
    everyone = tuple(range(survey.count))
    seen = watch and (lambda step: watch(step._replace(images=everyone)))
    with runtime.solving(device), compiling(chosen.method.compile):
        return survey.fit(pipeline.Given(initial=initial, watch=seen)), survey


def in_batches(
    each: Iterable[inputs.Input], chosen: Configured, count: int | None
) -> Iterable[tuple[inputs.Input, Configured]]:
    """Yield the `count` single images of a list in order, with neighbours that are alike as one.

    Without a count, all have one noise.
    """
    noise = chosen.deviations(count or 1, torch.zeros((), device="cpu", dtype=torch.float64))
    for _, same in itertools.groupby(enumerate(each), lambda pair: pair[1].kind):
        alike = iter(same)
        for first in alike:
            room = SURVEYED_VALUES // first[1].batch.numel()
            rows, run = zip(first, *itertools.islice(alike, room), strict=True)
            for number, one in zip(rows, run, strict=True):
                one.check_single(number)
            own = None if noise is None else tuple(noise[list(rows) if count else [0]].tolist())
            batch = torch.cat([one.batch for one in run])
            yield run[0]._replace(batch=batch), chosen._replace(noise=own)
