"""The benchmark's cases as two sets on disk, which a sweep can run."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kmtorch import io
from kmtorch.io.atomic import writing
from kmtorch.io.cells import as_csv
from kmtorch.io.picture import Metadata
from kmtorch.study.benchmark.conditions import CONDITIONS, draw
from kmtorch.study.benchmark.scenes import Photograph
from kmtorch.study.identity import digest
from kmtorch.study.sets import COLUMNS, Scoring

VERSION = 5  # of the drawing. Raise it with any change to the cases, so that runs are not mixed
# A large blur may shift the image further.
SCORING = {"usual": Scoring(border=8, shift=6), "large": Scoring(border=40, shift=35)}


class Draw(NamedTuple):
    """All that determines the cases."""

    part: str
    seed: int
    photographs: list[Photograph] | None

    @property
    def name(self) -> str:
        scenes = (
            [photograph.digest for photograph in self.photographs] if self.photographs else None
        )
        return f"{self.part}-{self.seed}-{digest([VERSION, scenes])[:8]}"


def _case(source: Draw, index: int, folder: Path) -> dict[str, Any]:
    """Return a case's row, and write its files unless a former run has done so."""
    name = f"{index:05}"
    record = folder / "conditions" / f"{name}.json"
    row = {"name": name, "kernel": f"../kernels/{name}.npy"}
    row |= {role: f"../{role}/{name}.png" for role in ("blurred", "sharp")}
    if not record.exists():
        case = draw(source.part, source.seed, index, source.photographs)
        for role, image in (("blurred", case.blurred), ("sharp", case.sharp)):
            tags = Metadata(native=[(b"sRGB", b"\0")] * case.srgb)
            like = io.Picture(image[None], "PNG", np.dtype("uint16"), tags)
            io.write(folder / role / f"{name}.png", image, like=like, overwrite=True)
        with writing(folder / "kernels" / f"{name}.npy") as file:
            np.save(file, case.kernel.numpy())
        with writing(record) as file:  # last, as the sign that all is there
            file.write(json.dumps(case.conditions | {"channels": len(case.sharp)}).encode())
    return row | json.loads(record.read_bytes())


def write_sets(
    source: Draw, count: int, folder: Path, advance: Callable[[int], None]
) -> dict[str, list[dict[str, Any]]]:
    """Write each set as `folder / NAME`, and return the rows of those that have any."""
    sets: dict[str, list[dict[str, Any]]] = {}
    for index in range(count):
        row = _case(source, index, folder)
        sets.setdefault("large" if row["blur"] == "large" else "usual", []).append(row)
        advance(1)
    for name, rows in sets.items():
        rows.sort(key=lambda row: (row["size"], row["channels"]))  # neighbours share a batch
        with writing(folder / name / "scoring.json") as file:
            file.write(json.dumps(SCORING[name]._asdict()).encode())
        with writing(folder / name / "pairs.csv") as file:
            # A scene's label may be a user's folder name, so it stays out of this table.
            names = [*COLUMNS, *CONDITIONS[1:]]
            file.write(as_csv([names, *([row.get(name) for name in names] for row in rows)]))
    return dict(sorted(sets.items(), reverse=True))
