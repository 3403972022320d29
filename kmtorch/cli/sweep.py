"""`kmtorch sweep`."""

from argparse import Namespace
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

from kmtorch.cli import console
from kmtorch.cli.arguments import UsageError
from kmtorch.study.report import write_report
from kmtorch.study.scoring import Record
from kmtorch.study.spec import named_sets, read_spec
from kmtorch.study.sweep import Sweep


def run(arguments: Namespace) -> int:
    output = arguments.output
    try:
        spec = read_spec(arguments.spec)
        spec = replace(spec, sets=named_sets(arguments.sets)) if arguments.sets else spec
        job = Sweep(spec, output, arguments.device, arguments.scheduler, arguments.batch_size)
    except (TypeError, ValueError) as error:  # as `usage`, but a spec has settings and no flags
        raise UsageError(str(error)) from error
    for message in spec.ignored:
        console.say(message)

    if arguments.replay is not None:
        result, path = job.replay(arguments.replay)
        console.explain(f"row {arguments.replay}: {result.status}", repr(result.trace or ""))
        print(f"Pictures: {path}")
        return 0
    rows = run_sweep(job, arguments.retry_failed)
    console.show(write_report(output, spec, rows, job.columns).frame)
    print(f"Report: {output / 'report.html'}")
    return exit_status(rows)


def run_sweep(job: Sweep, retry: bool) -> list[Record]:
    def progress(total: int) -> AbstractContextManager[Callable[[int], None]]:
        console.say(f"{len(job.cases)} cases, {total} to run")
        return console.progress("sweeping", total)

    rows = job.run(retry, console.say, progress)
    for note in dict.fromkeys(note for row in rows for note in row["notes"]):
        console.say(note)
    return rows


def exit_status(rows: list[Record]) -> int:
    """Name the failed cases, and return 1 if there are any."""
    failed = [row for row in rows if "error" in row]
    for line in dict.fromkeys(f"{row['name']}: {row['error']}" for row in failed):
        console.say(line)
    if failed:
        console.say(f"{len(failed)} cases failed; --retry-failed runs them again")
    return int(bool(failed))
