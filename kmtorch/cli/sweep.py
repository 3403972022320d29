"""`kmtorch sweep`."""

from argparse import Namespace
from dataclasses import replace
from functools import partial

from kmtorch.cli import console
from kmtorch.cli.arguments import usage
from kmtorch.runtime import pick_device
from kmtorch.study import sweep, tables
from kmtorch.study.cluster import on_cluster
from kmtorch.study.report import write_report
from kmtorch.study.spec import named_sets, read_spec


def run(arguments: Namespace) -> int:
    output = arguments.output
    with usage():
        spec = read_spec(arguments.spec)
        spec = replace(spec, sets=named_sets(arguments.sets)) if arguments.sets else spec
        if not spec.sets:
            raise ValueError(f"{arguments.spec}: it needs sets = [...] or a [simulate.NAME] table")
        if not arguments.scheduler:
            pick_device(arguments.device)
        cases = sweep.plan(spec, output)
    for message in spec.ignored:
        console.say(message)
    waiting = sweep.pending(cases, arguments.retry_failed)
    console.say(f"{len(cases)} cases, {len(waiting)} to run")
    execute = partial(on_cluster, arguments.scheduler) if arguments.scheduler else sweep.in_process
    try:
        with console.progress("sweeping", len(waiting)) as advance:
            for count in sweep.work(waiting, spec, arguments.device, execute) if waiting else ():
                advance(count)
    except KeyboardInterrupt:
        tables.write_csv(output / "results.csv", sweep.rows(cases), spec.swept)
        raise
    rows = sweep.rows(cases)
    console.show(write_report(output, spec, rows))
    print(f"Report: {output / 'report.html'}")
    failed = [row for row in rows if "error" in row]
    for line in dict.fromkeys(f"{row['name']}: {row['error']}" for row in failed):
        console.say(line)
    if failed:
        console.say(f"{len(failed)} cases failed; --retry-failed runs them again")
    return int(bool(failed))
