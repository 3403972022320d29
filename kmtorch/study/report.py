"""Everything that a sweep writes besides its cases."""

import base64
import html
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from kmtorch.io.manifest import numbered
from kmtorch.study import plots, statistics, tables
from kmtorch.study.cases import FAILED, Record
from kmtorch.study.folder import ReportFolder
from kmtorch.study.spec import Spec
from kmtorch.study.statistics import Table, grouped

GALLERY = 60  # pictures at most, which keeps the page to a few megabytes
COMPARED, MOST_RUNS = 3, 12  # images of a set that are shown side by side, and runs beside each
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; margin: 2em auto; max-width: 76em; padding: 0 1em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #ddd; padding: .2em .7em; text-align: left }
table { font-size: 14px } th { vertical-align: bottom } td { overflow-wrap: break-word }
.wide { overflow-x: auto } img { max-width: 100% } figure { margin: 0 }
.gallery { display: grid; gap: 1em; grid-template-columns: repeat(auto-fill, minmax(30em, 1fr)) }
.crops { display: flex; flex-wrap: wrap; gap: .5em } .crops figure { width: 12em }
.crops img { width: 100%; image-rendering: pixelated }
.tried { display: flex; flex-wrap: wrap; gap: .5em } .tried figure { width: 5em }
figcaption, .facts { color: #555; font-size: 13px; overflow-wrap: anywhere }
"""
_INTERVALS = (
    "RMSE is on the 0-255 scale. Brackets and error bars are 95 % bootstrap intervals over the "
    "images, after averaging the seeds."
)


def _figures(rows: Sequence[Record], axes: Sequence[str]) -> Iterator[tuple[str, Figure]]:
    if rows and set(axes) <= {"strength"}:
        yield "psnr", plots.against_image(rows, "psnr", "PSNR (dB)")
        yield "rmse", plots.against_image(rows, "rmse", "RMSE")
    for name in axes:
        own = [row for row in rows if name in row]
        if own:
            yield name, plots.against_setting(own, name, axes, "psnr", "PSNR (dB)")
        mixtures = [row for row in own if "active_components" in row]
        if mixtures and name in ("components", "covariance_weight"):
            score = "active_components"
            yield f"{name}_active", plots.against_setting(mixtures, name, axes, score, score)


def _notes(spec: Spec, rows: Sequence[Record]) -> list[str]:
    notes = [
        f"Scores on {', '.join(name for (name,) in grouped(group, ['set']))} are taken {how}."
        for (how,), group in grouped(rows, ["scoring"]).items()
    ]
    versions = [version for (version,) in grouped(rows, ["kmtorch"]) if version]
    mixed = [f"The cases are from kmtorch {' and '.join(versions)}, whose scores may differ."]
    return [
        *notes,
        _INTERVALS,
        *(f"{text}." for text in spec.ignored),
        *dict.fromkeys(f"{text}." for row in rows for text in row["notes"]),
        *mixed * (len(versions) > 1),
    ]


def _figure(jpeg: str, caption: str) -> str:
    text = html.escape(caption)
    image = f'<img alt="{text}" src="data:image/jpeg;base64,{html.escape(jpeg)}">'
    return f"<figure>{image}<figcaption>{text}</figcaption></figure>"


def _case(row: Record, caption: str) -> str:
    """Return a case's pictures, and below them its trace."""
    record = json.loads(row["path"].read_bytes())
    trace = record.get("trace", {"facts": {}, "candidates": []})
    facts = "<br>".join(html.escape(f"{label}: {text}") for label, text in trace["facts"].items())
    tried = "".join(
        _figure(jpeg, f"{name} {score:.2f}") for name, score, jpeg in trace["candidates"]
    )
    shown = f'<div class="tried">{tried}</div><p class="facts">{facts}</p>' if tried else ""
    return f"<div>{_figure(record['picture'], caption)}{shown}</div>"


def gallery(title: str, captioned: Sequence[tuple[Record, str]]) -> str:
    figures = (_case(row, text) for row, text in captioned)
    intro = (
        f"<h2>{title}</h2><p>Each case shows the blurred, the restored and the sharp image, and the "
        "kernel found beside the true one. Below are the candidates with their scores.</p>"
    )
    return f'{intro}<div class="gallery">{"".join(figures)}</div>'


def failures(rows: Sequence[Record]) -> Table:
    failed = [[r["set"], r["name"], r["method"], r["error"]] for r in rows if r["status"] == FAILED]
    return Table("Failures", ["set", "image", "method", "cause"], failed)


def _gallery(rows: Sequence[Record], axes: Sequence[str]) -> str:
    keys = ["set", "method", *axes]
    groups, captioned = grouped(rows, keys), []
    for labels, group in list(groups.items())[:GALLERY]:
        ranked = sorted(group, key=lambda row: row["gain"])
        picks = {"least gain": ranked[0]}
        if len(ranked) > 1 and 2 * len(groups) <= GALLERY:
            picks = {"median gain": ranked[len(ranked) // 2]} | picks
        for role, row in picks.items():
            run = ", ".join(statistics.described(keys, labels))
            captioned.append((row, f"{row['name']} ({role}, {row['gain']:+.2f} dB): {run}"))
    return gallery("Gallery", captioned)


def _side_by_side(rows: Sequence[Record], axes: Sequence[str]) -> str:
    """For a few images of each set, every run on the same crop."""
    keys, lines = ["method", *axes], []
    for (name,), own in grouped(rows, ["set"]).items():
        images = list(grouped(own, ["name", "photons", "read_noise"]).values())
        for same in images[:: math.ceil(len(images) / COMPARED)]:
            runs = [(labels, group[0]) for labels, group in grouped(same, keys).items()][:MOST_RUNS]
            stored = (
                (json.loads(row["path"].read_bytes()).get("crops"), labels, row)
                for labels, row in runs
            )
            if len(found := [one for one in stored if one[0]]) < 2:
                continue
            blurred, _, sharp = found[0][0]
            panels = [(blurred, f"blurred, {found[0][2]['input_psnr']:.2f} dB")]
            for crops, labels, row in found:
                panels.append(
                    (
                        crops[1],
                        f"{', '.join(statistics.described(keys, labels))}, {row['psnr']:.2f} dB",
                    )
                )
            figures = "".join(_figure(*panel) for panel in (*panels, (sharp, "sharp")))
            title = html.escape(f"{name}: {same[0]['name']}")
            lines.append(f'<h3>{title}</h3><div class="crops">{figures}</div>')
    return "<h2>Side by side</h2>" + "".join(lines[:GALLERY]) if lines else ""


def write_report(output: Path, spec: Spec, rows: Sequence[Record], columns: Sequence[str]) -> Table:
    """Write tables.md, tables.tex, figures/ and report.html; return the means."""
    scored, sets = [row for row in rows if row["status"] != FAILED], grouped(rows, ["set"]).values()
    # An axis of the data that has one value in every set only repeats the set's name.
    axes = [
        n for n in columns if n in spec.swept or any(len(grouped(own, [n])) > 1 for own in sets)
    ]
    summary, notes = statistics.means(rows, axes), _notes(spec, rows)
    listed = [
        summary,
        statistics.methods_by_sets(scored, axes),
        statistics.differences(scored, axes),
    ]
    listed += [statistics.effects(scored, axes, axis) for axis in axes if axis != "strength"]
    listed += [
        statistics.other_scores(scored, axes, list(spec.metrics)),
        statistics.times(scored, axes),
    ]
    if set(axes) <= {"strength"}:
        listed.append(statistics.by_image(scored, "rmse", "RMSE of every image"))
        listed.append(statistics.by_image(scored, "psnr", "PSNR of every image"))
    listed.append(failures(rows))
    listed = [table for table in listed if table.body]

    images, folder = [], ReportFolder(output)
    for name, figure in _figures(scored, axes):
        for suffix in ("pdf", "png"):
            path = next(filter(folder.is_free, numbered(output / "figures" / f"{name}.{suffix}")))
            with folder.writing(path) as file:
                figure.savefig(file, format=suffix, dpi=110)
        data = base64.b64encode(path.read_bytes()).decode()
        images.append(f'<p><img alt="{name}" src="data:image/png;base64,{data}"></p>')

    write_pages(
        output,
        spec.title,
        notes,
        listed,
        images,
        _side_by_side(scored, axes) + _gallery(scored, axes),
    )
    return summary


def write_pages(
    output: Path,
    title: str,
    notes: Sequence[str],
    listed: Sequence[Table],
    images: Sequence[str],
    pictures: str,
) -> None:
    """Write report.html, tables.md and tables.tex. `images` and `pictures` are HTML."""
    title = html.escape(title)
    page = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>',
        f"<h1>{title}</h1>",
        *(f"<p>{html.escape(note)}</p>" for note in notes),
        *map(tables.as_html, listed[:1]),
        *images,
        *map(tables.as_html, listed[1:]),
        pictures,
    ]
    texts = {
        "report.html": page,
        "tables.md": [
            *map(tables.markdown, listed),
            *(f"{tables.escaped(note)}\n" for note in notes),
        ],
        "tables.tex": map(tables.latex, listed),
    }
    folder = ReportFolder(output)
    for name, parts in texts.items():
        with folder.writing(output / name) as file:
            file.write("\n".join(parts).encode())
