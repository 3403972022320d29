"""`kmtorch evaluate`."""

from argparse import Namespace

import pandas

from kmtorch.cli import console
from kmtorch.cli.arguments import usage
from kmtorch.config.configure import flat_settings
from kmtorch.ops.runtime import pick_device
from kmtorch.study import cases, plan, statistics, tables
from kmtorch.study.loading import Sample
from kmtorch.study.scoring import SCORES, Record
from kmtorch.study.sets import by_strength, read_pairs, read_scoring


def run(arguments: Namespace) -> int:
    with usage():
        pick_device(arguments.device)
    if arguments.output and arguments.output.exists() and not arguments.overwrite:
        raise ValueError(f"{arguments.output}: it exists; use --overwrite to replace it")
    listed, scoring = read_pairs(arguments.set), read_scoring(arguments.set)
    strengths = {pair.name: s for s, group in by_strength(listed).items() for pair in group}
    pairs = [Sample(*pair, scoring=scoring) for pair in listed]
    wanted = cases.Wanted(not arguments.no_error_ratio, {})
    rows: list[Record] = []
    methods = list(dict.fromkeys(arguments.method or ["mixture"]))
    for method in methods:
        console.check_settings(method, arguments.settings)
    with console.progress("evaluating", len(pairs) * len(methods)) as advance:
        for method in methods:
            settings = flat_settings(method, arguments.settings)
            labels = {"set": arguments.set.resolve().name, "method": method, "settings": settings}
            labels |= {"seed": settings["seed"], "version": plan.VERSION, "scoring": str(scoring)}
            done = {}
            for index, (record, *_) in cases.run_cases(
                pairs, method, arguments.settings, arguments.device, wanted
            ):
                name = pairs[index].name
                done[index] = {key: record[key] for key in tables.columns([], []) if key in record}
                done[index] |= labels | {"name": name, "strength": strengths[name], "trace": None}
                if "error" in record:
                    console.say(f"{name}: {record['error']}")
                advance(1)
            rows += [done[index] for index in sorted(done)]

    # The long list reads best down the page, with a column per method.
    frame = statistics.framed(rows, [])
    means = frame.groupby("method", sort=False)[list(SCORES)].mean().T.dropna(how="all")
    shown = means.map(lambda mean: "" if pandas.isna(mean) else f"{mean:.3f}")
    console.show(
        shown.rename_axis(index=f"mean of {len(pairs)} images", columns=None).reset_index()
    )
    for (method,), own in statistics.grouped(frame, ["method"]):
        print(f"{method}: {statistics.statuses(own)}")
    print(f"Scores are taken {scoring}.")
    if arguments.output:
        tables.write_csv(
            arguments.output, rows, ["strength"] * (None not in strengths.values()), []
        )
    return int(any("error" in row for row in rows))
