"""A case's files in a sweep's folder."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from kmtorch import io
from kmtorch.config.configure import configure, flat_settings
from kmtorch.config.methods import for_burst
from kmtorch.config.settings import METHOD_NAMES
from kmtorch.io.atomic import writing
from kmtorch.io.files import store
from kmtorch.io.formats import split_name
from kmtorch.ops import runtime
from kmtorch.study import scoring
from kmtorch.study.cases import Outcome
from kmtorch.study.loading import load
from kmtorch.study.plan import TWINS, VERSION, Case
from kmtorch.study.scoring import Metric, Record
from kmtorch.study.spec import Run


def defaults(run: Run) -> dict[str, Any]:
    """Return the run's default settings, in which `rounds` is None if a burst's frames decide it."""
    if run.method not in METHOD_NAMES:
        return {}
    method = configure(run.method, run.current).method
    open_ended = run.burst > 1 and for_burst(method, False).schedule != method.schedule
    return flat_settings(run.method, {}) | ({"rounds": None} if open_ended else {})


def write(case: Case, record: Record) -> Record:
    with writing(case.path) as file:
        file.write(json.dumps(record).encode())
    return record


def save(case: Case, outcome: Outcome, labels: Record) -> Record:
    """Write a finished case with these further `labels`, and return its record."""
    output = case.path.parents[1]
    record = {"version": VERSION, "method": case.run.method} | outcome.record | labels
    if case.path.parent.name == TWINS:
        return write(case, {key: record.get(key) for key in ("version", "status", "psnr")})
    if outcome.kernel is not None:
        record["kernel_file"] = name = f"kernels/{case.path.stem}.npy"
        with writing(output / name) as file:
            np.save(file, outcome.kernel.numpy())
        if outcome.blur:
            outcome.blur.save((output / name).with_suffix(".json"))
    if outcome.image is not None:
        suffix = split_name(case.sample.blurred)[1].lower()
        suffix = suffix if suffix in (".png", ".tif", ".tiff", ".fits", ".npy") else ".tif"
        record["image_file"] = name = f"images/{case.path.stem}{suffix}"
        like, how = io.read(case.sample.blurred), f"deblurred with method {case.run.method}"
        store(output / name, outcome.image, like, None, True, how)
    return write(case, record)  # last, as the sign that all is there


def saved_image(case: Case, record: Record) -> Path | None:
    name = record.get("image_file")
    return path if name and (path := case.path.parents[1] / name).exists() else None


def measured_anew(
    case: Case, image: Path, metrics: Mapping[str, Metric], device: torch.device
) -> Record:
    """Return these `metrics` of a case's saved image."""
    loaded = load(case.sample)
    pair = (runtime.moved(x, device) for x in (loaded.frames[:1], io.read(image)._counted()))
    own = scoring.compared([loaded], next(pair), next(pair), False)
    return scoring.of_user(metrics, own.restored[0], own.sharp[0])


def row(case: Case, record: Record) -> Record:
    """Return a record with its case's labels. The pictures stay on disk, under "path"."""
    trace, faults = record.get("trace", {}), record.get("faults", {})
    idle, scores = trace.get("ignored", {}), {one[0]: one[1] for one in trace.get("candidates", ())}
    return {
        **{key: value for key, value in record.items() if key not in ("picture", "crops")},
        **case.labels,
        **case.run.point,
        "name": case.sample.name,
        "seed": case.run.seed,
        "ignored": " ".join(case.run.ignored | idle),
        "scoring": str(case.sample.scoring),
        "winner": next(iter(scores), None),
        "trace": trace["facts"] | {"candidates": scores} if trace else None,
        "notes": [
            *idle.values(),
            *(f"the metric {n!r} failed: {why}" for n, why in faults.items()),
        ],
        "path": case.path,
    }
