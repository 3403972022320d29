"""Everything that a sweep writes besides its cases."""

import base64
import json
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure
from pandas import DataFrame

from kmtorch.io.manifest import numbered
from kmtorch.libraries import MissingLibrary
from kmtorch.study import plots, statistics, tables
from kmtorch.study.cases import FAILED
from kmtorch.study.folder import ReportFolder
from kmtorch.study.scoring import Record
from kmtorch.study.spec import Spec
from kmtorch.study.statistics import ABSENT, described, grouped
from kmtorch.study.tables import Table

GALLERY = 60  # pictures at most, which keeps the page to a few megabytes
COMPARED, MOST_RUNS = 3, 12  # images of a set that are shown side by side, and runs beside each
_INTERVALS = (
    "RMSE is on the 0-255 scale. Brackets and error bars are 95 % bootstrap intervals over the "
    "images, after averaging the seeds."
)
_FLOOR = (
    "The chance floor is the difference in mean PSNR that another seed alone stays within, 19 times "
    "in 20, on the same cases. A difference is not consistent if its interval includes zero."
)
Panels = list[tuple[str, str]]  # each a JPEG in base 64, with its caption


class Gallery(NamedTuple):
    title: str
    cases: list[tuple[Record, str]]  # as stored, each with its caption


def stored(row: Any) -> Record:
    return json.loads(row.path.read_bytes())


def _figures(rows: DataFrame, axes: Sequence[str]) -> Iterator[tuple[str, Figure]]:
    if len(rows) and set(axes) <= {"strength"}:
        yield "psnr", plots.against_image(rows, "psnr", "PSNR (dB)")
        yield "rmse", plots.against_image(rows, "rmse", "RMSE")
    for name in axes:
        if len(own := rows[rows[name] != ABSENT]):
            yield name, plots.against_setting(own, name, axes, "psnr", "PSNR (dB)")
        mixtures = own.dropna(subset=(score := "active_components"))
        if len(mixtures) and name in ("components", "covariance_weight"):
            yield f"{name}_active", plots.against_setting(mixtures, name, axes, score, score)


def _notes(spec: Spec, rows: Sequence[Record], frame: DataFrame) -> list[str]:
    versions = [version for version in frame["kmtorch"].unique() if version]
    mixed = [f"The cases are from kmtorch {' and '.join(versions)}, whose scores may differ."]
    return [
        *(
            f"Scores on {', '.join(group['set'].unique())} are taken {how}."
            for (how,), group in grouped(frame, ["scoring"])
        ),
        _INTERVALS,
        *[_FLOOR] * bool(frame["chance"].count()),
        *(f"{text}." for text in spec.ignored),
        *dict.fromkeys(f"{text}." for row in rows for text in row["notes"]),
        *mixed * (len(versions) > 1),
    ]


def failures(rows: DataFrame) -> Table:
    failed = rows.loc[rows["status"] == FAILED, ["set", "name", "method", "error"]]
    return Table("Failures", failed.rename(columns={"name": "image", "error": "cause"}))


def _gallery(rows: DataFrame, axes: Sequence[str]) -> Gallery:
    keys = ["set", "method", *axes]
    groups, cases = list(grouped(rows, keys)), []
    for labels, group in groups[:GALLERY]:
        ranked = list(group.sort_values("gain").itertuples())
        run = ", ".join(described(keys, labels))
        picks = {"least gain": ranked[0]}
        if len(ranked) > 1 and 2 * len(groups) <= GALLERY:
            picks = {"median gain": ranked[len(ranked) // 2]} | picks
        for role, row in picks.items():
            cases.append(
                (stored(row), f"row {row.Index}, {row.name} ({role}, {row.gain:+.2f} dB): {run}")
            )
    return Gallery("Gallery", cases)


def _side_by_side(rows: DataFrame, axes: Sequence[str]) -> Iterator[tuple[str, Panels]]:
    """Yield every run on the same crop, for a few images of each set."""
    keys, noises = ["method", *axes], [axis for axis in axes if axis in ("photons", "read_noise")]
    for (name,), own in grouped(rows, ["set"]):
        images = [same for _, same in grouped(own, ["name", *noises])]
        for same in images[:: math.ceil(len(images) / COMPARED)]:
            runs = [(labels, next(g.itertuples())) for labels, g in grouped(same, keys)][:MOST_RUNS]
            found = [(crops, *run) for run in runs if (crops := stored(run[1]).get("crops"))]
            if len(found) > 1:
                (blurred, _, sharp), _, first = found[0]
                panels = [(blurred, f"blurred, {first.input_psnr:.2f} dB")]
                for crops, labels, row in found:
                    panels.append(
                        (crops[1], f"{', '.join(described(keys, labels))}, {row.psnr:.2f} dB")
                    )
                yield f"{name}: {first.name}", [*panels, (sharp, "sharp")]


def write_report(output: Path, spec: Spec, rows: Sequence[Record], columns: Sequence[str]) -> Table:
    """Write tables.md, tables.tex, figures/ and report.html, and return the means."""
    frame = statistics.with_chance(statistics.framed(rows, columns, list(spec.metrics)), columns)
    scored, counts = frame[frame["status"] != FAILED], frame.groupby("set")[list(columns)].nunique()
    # An axis of the data that has one value in every set only repeats the set's name.
    axes = [name for name in columns if name in spec.swept or counts[name].max() > 1]
    listed = [
        summary := statistics.means(frame, axes),
        statistics.methods_by_sets(scored, axes),
        statistics.differences(scored, axes),
        *(statistics.effects(scored, axes, axis) for axis in axes if axis != "strength"),
        statistics.other_scores(scored, axes, list(spec.metrics)),
        statistics.times(scored, axes),
    ]
    if set(axes) <= {"strength"}:
        listed += [
            statistics.by_image(scored, n, f"{n.upper()} of every image") for n in ("rmse", "psnr")
        ]
    figures, folder = {}, ReportFolder(output)
    for name, figure in _figures(scored, axes):
        for suffix in ("pdf", "png"):
            path = next(filter(folder.is_free, numbered(output / "figures" / f"{name}.{suffix}")))
            with folder.writing(path) as file:
                figure.savefig(file, format=suffix, dpi=110)
        figures[name] = base64.b64encode(path.read_bytes()).decode()
    notes, crops = _notes(spec, rows, frame), list(_side_by_side(scored, axes))[:GALLERY]
    listed.append(failures(frame))
    write_pages(output, spec.title, notes, listed, _gallery(scored, axes), figures, crops)
    return summary


def write_pages(
    output: Path,
    title: str,
    notes: Sequence[str],
    listed: Sequence[Table],
    gallery: Gallery,
    figures: Mapping[str, str] | None = None,
    crops: Sequence[tuple[str, Panels]] = (),
) -> None:
    """Write report.html, tables.md and tables.tex. The `figures` are PNGs in base 64."""
    listed, folder = [table for table in listed if len(table.frame)], ReportFolder(output)
    page = jinja2.Template(Path(__file__).with_suffix(".html").read_text("utf-8"), autoescape=True)
    shown = {"tables": listed, "figures": figures or {}, "crops": crops, "gallery": gallery}
    texts = {
        "report.html": [page.render(title=title, notes=notes, **shown)],
        "tables.tex": list(map(tables.latex, listed)),
    }
    try:
        texts["tables.md"] = [
            *map(tables.markdown, listed),
            *(f"{tables.escaped(n)}\n" for n in notes),
        ]
    except MissingLibrary as error:
        warnings.warn(str(error), stacklevel=4)
    for name, parts in texts.items():
        with folder.writing(output / name) as file:
            file.write("\n".join(parts).encode())
