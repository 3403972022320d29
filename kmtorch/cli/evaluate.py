"""`kmtorch evaluate`."""

from argparse import Namespace

import numpy as np

from kmtorch.cli import console
from kmtorch.cli.arguments import usage
from kmtorch.config.configure import flat_settings
from kmtorch.ops.runtime import pick_device
from kmtorch.study import cases, plan, statistics, tables
from kmtorch.study.sets import by_strength, read_pairs, read_scoring


def run(arguments: Namespace) -> int:
    with usage():
        pick_device(arguments.device)
    if arguments.output and arguments.output.exists() and not arguments.overwrite:
        raise ValueError(f"{arguments.output}: it exists; use --overwrite to replace it")
    listed, scoring = read_pairs(arguments.set), read_scoring(arguments.set)
    strengths = {pair.name: s for s, group in by_strength(listed).items() for pair in group}
    pairs = [cases.Sample(*pair) for pair in listed]
    wanted = cases.Wanted(scoring, not arguments.no_error_ratio, {})
    rows: list[cases.Record] = []
    methods = list(dict.fromkeys(arguments.method or ["mixture"]))
    for method in methods:
        console.check_settings(method, arguments.settings)
    with console.progress("evaluating", len(pairs) * len(methods)) as advance:
        for method in methods:
            settings = flat_settings(method, arguments.settings)
            labels = {"set": arguments.set.resolve().name, "method": method, "settings": settings}
            labels |= {"seed": settings["seed"], "version": plan.VERSION, "scoring": str(scoring)}
            for start in range(0, len(pairs), cases.BATCH):
                chunk = pairs[start : start + cases.BATCH]
                records = cases.run_cases(
                    chunk, method, arguments.settings, arguments.device, wanted
                )
                for pair, (record, *_) in zip(chunk, records, strict=True):
                    record.pop("picture", None)
                    rows.append(
                        record | labels | {"name": pair.name, "strength": strengths[pair.name]}
                    )
                    if "error" in record:
                        console.say(f"{pair.name}: {record['error']}")
                advance(len(chunk))

    # The long list reads best down the page, with a column per method.
    body = []
    for score in cases.SCORES:
        columns = [[r[score] for r in rows if r["method"] == m and score in r] for m in methods]
        if any(columns):
            body.append([score, *(f"{np.mean(c):.3f}" if c else "" for c in columns)])
    console.show(statistics.Table("", [f"mean of {len(pairs)} images", *methods], body))
    for method in methods:
        print(f"{method}: {statistics.statuses([row for row in rows if row['method'] == method])}")
    print(f"Scores are taken {scoring}.")
    if arguments.output:
        tables.write_csv(
            arguments.output, rows, ["strength"] * (None not in strengths.values()), []
        )
    return int(any("error" in row for row in rows))
