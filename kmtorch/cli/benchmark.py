"""`kmtorch benchmark`."""

from argparse import Namespace

from kmtorch.cli import console
from kmtorch.cli.arguments import usage
from kmtorch.cli.sweep import exit_status, run_sweep
from kmtorch.config import checks, limits
from kmtorch.ops.runtime import pick_device
from kmtorch.study.benchmark import report
from kmtorch.study.benchmark.run import CASES, QUICK_CASES, benchmark_spec
from kmtorch.study.benchmark.scenes import photographs
from kmtorch.study.benchmark.sets import Draw
from kmtorch.study.sweep import Sweep


def run(arguments: Namespace) -> int:
    output, method, settings = arguments.output, arguments.method, arguments.settings
    console.check_settings(method, settings)
    with usage():
        if not arguments.scheduler:
            for device in arguments.device:
                pick_device(device)
        count = QUICK_CASES if arguments.quick else CASES
        count = count if arguments.cases is None else arguments.cases
        checks.whole("--cases", count, 1, limits.FRAMES)
        own = arguments.scenes and photographs(arguments.scenes, arguments.part)
        if own and output.resolve().is_relative_to(arguments.scenes.resolve()):
            raise ValueError("the output folder lies within --scenes, whose images it would add to")
        source = Draw(arguments.part, checks.whole("--seed", arguments.case_seed, 0), own)
        other = arguments.against and report.read_run(arguments.against, source.name)
    with console.progress("drawing", count) as advance:
        spec = benchmark_spec(source, count, output / "sets", method, settings, advance)
    job = Sweep(spec, output, arguments.device, arguments.scheduler, arguments.batch_size)
    rows = run_sweep(job, arguments.retry_failed)
    frame = report.framed(rows)
    tables = [report.summary(frame), report.confidences(frame)]
    tables += [] if other is None else [report.comparison(frame, other)]
    report.write_report(output, frame, tables)
    for table in tables:
        print(f"\n{table.title}")
        console.show(table.frame)
    print(f"\nReport: {output / 'report.html'}")
    return exit_status(rows)
