"""`kmtorch calibrate`."""

import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

from matplotlib.figure import Figure

from kmtorch import calibration, io
from kmtorch.cli import console
from kmtorch.cli.arguments import UsageError, as_flags, usage
from kmtorch.cli.inputs import Inputs
from kmtorch.cli.jobs import find_jobs, identity
from kmtorch.cli.ledger import Ledger
from kmtorch.config.configure import Configured
from kmtorch.io.atomic import writing
from kmtorch.io.inputs import Input
from kmtorch.io.kernel_files import check_target
from kmtorch.ops.runtime import pick_device
from kmtorch.shared.inputs import in_batches

PLOTS = ".png", ".pdf", ".svg"


def _check_targets(arguments: Namespace, sources: Iterable[Path]) -> None:
    given = {identity(path) for path in sources} - {None}
    if arguments.plot and arguments.plot.suffix.lower() not in PLOTS:
        raise UsageError(f"{arguments.plot}: a plot is saved as {', '.join(PLOTS)}")
    for path in arguments.output:
        with usage():
            check_target(path, True)
    for path in filter(None, (*arguments.output, arguments.plot)):
        if identity(path) in given:
            raise UsageError(f"{path}: it is an input, which is never overwritten")
        if path.exists() and not arguments.overwrite:
            raise ValueError(f"{path}: it exists; use --overwrite to replace it")


def run(arguments: Namespace) -> int:
    warnings.simplefilter("ignore", io.FileWarning)
    with usage():
        device = pick_device(arguments.device)
        chosen = calibration.configured(arguments.method, arguments.settings)
    for message in chosen.ignored.values():
        console.say(as_flags(message))
    found, ledger = find_jobs(arguments.inputs, None, None), Ledger(None, False)
    mask = arguments.mask and identity(arguments.mask)
    jobs = [job for job in found.jobs if not mask or identity(job.source) != mask]
    _check_targets(arguments, [*(job.source for job in jobs), *filter(None, [arguments.mask])])
    for path, cause in found.faults:
        ledger.fail(path, cause)
    for path, why in found.unread:
        ledger.skip(path, why)
    inputs = Inputs(jobs, arguments, ledger, device)
    names = list[str]()
    faults = dict[Path, ValueError]()

    def pages() -> Iterator[Input]:
        names.clear()
        with console.progress("measuring", len(jobs)) as advance:
            for job in jobs:
                for name, channel, one in inputs.surveyed([job], faults.__setitem__):
                    if channel:
                        raise ValueError(
                            f"{job.source}: each of its channels has a PSF of its own; "
                            "calibrate them one by one"
                        )
                    names.append(name)
                    yield one
                advance(1)

    def batches() -> Iterable[tuple[Input, Configured]]:
        return in_batches(pages(), chosen, None)

    try:
        result = calibration.measure(batches, chosen, device)
    finally:
        for path, error in faults.items():
            ledger.fail(path, error)
    for number, cause in result.left_out.items():
        console.say(f"{names[number]}: left out of the fit, since {cause}")
    print(result)
    for path in arguments.output:
        result.save(path, overwrite=arguments.overwrite)
    if arguments.plot:
        with writing(arguments.plot) as file:
            figure = result.plot(Figure(layout="constrained"))
            figure.savefig(file, format=arguments.plot.suffix[1:].lower(), dpi=120)
    return int(ledger.counts["failed"] > 0)
