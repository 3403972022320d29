"""Everything that a sweep writes besides its cases."""

import base64
import html
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from kmtorch.atomic import replacing
from kmtorch.study import plots, statistics, tables
from kmtorch.study.cases import FAILED, Record
from kmtorch.study.spec import Spec
from kmtorch.study.statistics import Table, grouped

GALLERY = 60  # pictures at most, which keeps the page to a few megabytes
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; margin: 2em auto; max-width: 76em; padding: 0 1em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #ddd; padding: .2em .7em; text-align: left }
td { white-space: nowrap } .wide { overflow-x: auto } img { max-width: 100% } figure { margin: 0 }
.gallery { display: grid; gap: 1em; grid-template-columns: repeat(auto-fill, minmax(30em, 1fr)) }
figcaption { color: #555; font-size: 13px; overflow-wrap: anywhere }
"""
_METHOD = (
    "Scores are taken at the best shift; RMSE is on the 0-255 scale. Brackets and error bars are "
    "95 % bootstrap intervals over the images, after averaging the seeds."
)


def _figures(rows: Sequence[Record], swept: Sequence[str]) -> Iterator[tuple[str, Figure]]:
    if rows and not swept:
        yield "psnr", plots.against_image(rows, "psnr", "PSNR (dB)")
        yield "rmse", plots.against_image(rows, "rmse", "RMSE")
    for name in swept if rows else ():
        yield name, plots.against_setting(rows, name, swept, "psnr", "PSNR (dB)")
        mixtures = [row for row in rows if "active_components" in row]
        if mixtures and name in ("components", "covariance_weight"):
            score = "active_components"
            yield f"{name}_active", plots.against_setting(mixtures, name, swept, score, score)


def _gallery(rows: Sequence[Record], swept: Sequence[str]) -> str:
    keys = ["set", "method", *swept]
    groups, figures = grouped(rows, keys), []
    for labels, group in list(groups.items())[:GALLERY]:
        ranked = sorted(group, key=lambda row: row["gain"])
        picks = {"least gain": ranked[0]}
        if len(ranked) > 1 and 2 * len(groups) <= GALLERY:
            picks = {"median gain": ranked[len(ranked) // 2]} | picks
        for role, row in picks.items():
            run = ", ".join(f"{key} {label}" for key, label in zip(keys, labels, strict=True))
            text = html.escape(f"{row['name']} ({role}, {row['gain']:+.2f} dB): {run}")
            data = html.escape(json.loads(row["path"].read_bytes())["picture"])
            image = f'<img alt="{text}" src="data:image/jpeg;base64,{data}">'
            figures.append(f"<figure>{image}<figcaption>{text}</figcaption></figure>")
    intro = "<h2>Gallery</h2><p>Blurred, restored, sharp, and the kernel's square root.</p>"
    return f'{intro}<div class="gallery">{"".join(figures)}</div>'


def write_report(output: Path, spec: Spec, rows: Sequence[Record]) -> Table:
    """Write results.csv, tables.md, tables.tex, figures/ and report.html; return the means."""
    tables.write_csv(output / "results.csv", rows, spec.swept)
    scored = [row for row in rows if row["status"] != FAILED]
    summary = statistics.means(rows, spec.swept)
    listed = [summary, statistics.differences(scored, spec.swept)]
    if not spec.swept:
        listed.append(statistics.by_image(scored, "rmse", "RMSE of every image"))
        listed.append(statistics.by_image(scored, "psnr", "PSNR of every image"))
    failed = [[r["set"], r["name"], r["method"], r["error"]] for r in rows if r["status"] == FAILED]
    listed.append(Table("Failures", ["set", "image", "method", "cause"], failed))
    listed = [table for table in listed if table.body]

    images = []
    for name, figure in _figures(scored, spec.swept):
        for suffix in ("pdf", "png"):
            path = output / "figures" / f"{name}.{suffix}"
            with replacing(path) as temporary:
                figure.savefig(temporary, dpi=110)
        data = base64.b64encode(path.read_bytes()).decode()
        images.append(f'<p><img alt="{name}" src="data:image/png;base64,{data}"></p>')

    keys = ["kmtorch", "torch", "python", "device"]
    used = Table("Software and devices", keys, [list(labels) for labels in grouped(scored, keys)])
    title = html.escape(spec.title)
    page = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>',
        f"<h1>{title}</h1><p>{_METHOD}</p>",
        *map(tables.as_html, listed[:1]),
        *images,
        *map(tables.as_html, listed[1:]),
        _gallery(scored, spec.swept),
        tables.as_html(used),
    ]
    texts = {
        "report.html": page,
        "tables.md": map(tables.markdown, listed),
        "tables.tex": map(tables.latex, listed),
    }
    for name, parts in texts.items():
        with replacing(output / name) as temporary:
            temporary.write_text("\n".join(parts), encoding="utf-8")
    return summary
