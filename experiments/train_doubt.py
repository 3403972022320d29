"""Train the network of `kmtorch/select/doubt.py` on the benchmark's part for fitting.

    python -m experiments.train_doubt --cache runs/doubt

Each case is restored in full, and so shows what its best kernel gains or loses. Many cases have a
mild blur or none, since most doubt lies there. One core takes about an hour.

The weights ship with the package, so the scenes are drawn, or are those photographs of scikit-image
that are in the public domain, under CC0, or without known copyright restrictions.
"""

import argparse
import random
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import skimage.data
import torch
from torch import Tensor
from torch.nn import functional

import kmtorch
from experiments import fitting_part
from kmtorch import ops
from kmtorch.ops.perceptron import network
from kmtorch.select import doubt
from kmtorch.study.benchmark.conditions import OWN_SIZES, Case, draw
from kmtorch.study.benchmark.scenes import Photograph

# Each with its weight among the views. Soft photographs are left out, since a right kernel would
# restore them beyond their truth, and so seem to harm them.
FREE = {"astronaut": 4, "camera": 4, "coffee": 4, "coins": 2, "brick": 2, "grass": 1, "gravel": 1}
VIEWS, CHUNK = 200, 1000
LEAST_STAKE, MOST_STAKE = 0.5, 8.0  # dB that a case counts for
MEMBERS, HIDDEN, STEPS, DECAY = 4, 48, 600, 6e-4


class Table(NamedTuple):
    features: Tensor  # (cases, n)
    gain: Tensor
    sharp: Tensor  # it has no blur
    partly: Tensor  # an object in it kept still, so that it is neither sharp nor blurred


def views(folder: Path) -> list[Photograph]:
    """Write the free photographs at many sizes, turns and tones, some softened as by a lens."""
    pick, made = random.Random(0), []
    for number, name in enumerate(pick.choices(list(FREE), list(FREE.values()), k=VIEWS)):
        image = torch.from_numpy(np.atleast_3d(getattr(skimage.data, name)()) / 255).movedim(2, 0)
        zoom = pick.choice((1, 1, pick.uniform(0.5, 1), pick.uniform(1, 1.4)))
        image = ops.resize(image, (round(zoom * image.shape[1]), round(zoom * image.shape[2])))
        image = ops.gaussian(image, pick.choice((0.1, 0.1, pick.uniform(0.35, 0.6))))
        image = image.rot90(pick.randrange(4), (1, 2)).clamp(0, 1) ** pick.uniform(0.7, 1.4)
        kmtorch.io.write(path := folder / f"{number}.png", image.float(), depth="uint16")
        made.append(Photograph(path, name, ""))
    return made


def mixed(chunk: int, own: list[Photograph]) -> Iterator[Case]:
    """Yield cases of all kinds, of which many have a mild blur or none, and few are large."""
    for number in range(CHUNK):
        only, photograph = {0: "none", 1: "none", 2: "mild"}.get(number % 7), number % 5 < 2
        case = draw("fit", chunk, number, own if photograph else None, only)
        if photograph and only == "none" and number % 3 == 0:  # with no noise but its own
            case = case._replace(blurred=case.sharp)
        if case.conditions["size"] <= 192 or number % 4 == 0:
            yield case


def large(chunk: int, own: list[Photograph]) -> Iterator[Case]:
    drawn = (draw("fit", chunk, n, own if n % 5 < 3 else None) for n in range(CHUNK))
    return (case for case in drawn if case.conditions["size"] >= 256)


def photographs(chunk: int, own: list[Photograph]) -> Iterator[Case]:
    drawn = (draw("fit", chunk, number, own) for number in range(CHUNK))
    return (case for case in drawn if case.conditions["size"] <= 192)


def noise_free(chunk: int, own: list[Photograph]) -> Iterator[Case]:
    """Yield images as a program blurs them. Without those, a lack of noise would mean no blur."""
    for number in range(CHUNK):
        case = draw("fit", chunk, number, own if number % 2 else None)
        blur, size = case.conditions["blur"], case.conditions["size"]
        if size <= 192 and blur not in ("partial", "chromatic") and case.sharp.isfinite().all():
            yield case._replace(blurred=kmtorch.blur(case.sharp, case.kernel), srgb=False)


CHUNKS = [*[mixed] * 7, *[large] * 4, noise_free, photographs]


def is_typical(case: Case) -> bool:
    """Return whether `measure` solves a case as the default would."""
    scene, blur, instrument = (case.conditions[name] for name in ("scene", "blur", "instrument"))
    return scene != "stars" and instrument != "bands" and blur not in OWN_SIZES


def measure(batch: list[Case], blurred: Tensor, sharp: Tensor) -> Table:
    # All share one plan, so that one ranking holds the whole batch.
    reader, kinds = fitting_part.Reader(), [case.conditions["blur"] for case in batch]
    settings = {"judge.terms.reader": reader, "support.larger": [31], "prepare.bands": None}
    settings["varying.doubt"] = 9  # that test would rank once more
    result = kmtorch.deblur(
        blurred, linear=batch[0].srgb, keep_sharp=False, prior="sparse", **settings
    )
    labels = (torch.tensor([kind == name for kind in kinds]) for name in ("none", "partial"))
    features = reader._last._features.cpu()
    return Table(features, fitting_part.gain(result.image, blurred, sharp), *labels)


def train(table: Table) -> list[Tensor]:
    """Return the features' means and spreads, and the mean of several networks as one."""
    features = table.features.nan_to_num(0, 0, 0)
    spread, mean = torch.std_mean(features, 0)
    inputs = ((features - mean) / spread).clamp(-doubt.REACH, doubt.REACH)
    stake = table.gain.abs().clamp(LEAST_STAKE, MOST_STAKE)
    wanted = torch.stack([table.sharp | (table.gain < 0), table.sharp], 1).float()
    weights = torch.stack([stake / stake.mean(), ~table.partly], 1)
    first = 0.3 * torch.randn(MEMBERS, len(mean) + 1, HIDDEN) / len(mean) ** 0.5
    layers = [first.requires_grad_(), (0.2 * torch.randn(MEMBERS, HIDDEN + 1, 2)).requires_grad_()]
    optimizer = torch.optim.Adam(layers)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.04, total_steps=STEPS)
    for _ in range(STEPS):
        odds = network(inputs, layers)
        loss = functional.binary_cross_entropy_with_logits(
            odds, wanted.expand_as(odds), weights, reduction="sum"
        )
        optimizer.zero_grad()
        (loss / len(inputs) + DECAY * sum(x[:, :-1].square().sum() for x in layers)).backward()
        optimizer.step()
        schedule.step()
    first, last = (layer.detach() for layer in layers)
    last = torch.cat([last[:, :-1].flatten(0, 1), last[:, -1].sum(0, True)]) / MEMBERS
    return [mean, spread, torch.cat(list(first), 1), last]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--cache", type=Path, required=True, help="a folder for the measurements")
    parser.add_argument("--device", default="cpu")
    shipped = Path(kmtorch.__file__).parent / doubt.WEIGHTS
    parser.add_argument("-o", "--output", type=Path, default=shipped)
    arguments = parser.parse_args()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    paths = [arguments.cache / f"{chunk}.pt" for chunk in range(len(CHUNKS))]
    with tempfile.TemporaryDirectory() as folder:
        own = [] if all(map(Path.exists, paths)) else views(Path(folder))
        for chunk, path in enumerate(paths):
            if not path.exists():
                listed = list(filter(is_typical, CHUNKS[chunk](chunk, own)))
                batches = fitting_part.batches(listed, arguments.device, 48)
                each = zip(*(measure(*batch) for batch in batches), strict=True)
                torch.save(tuple(map(torch.cat, each)), path)
    table = Table(*map(torch.cat, zip(*map(torch.load, paths), strict=True)))
    print(f"{len(table.gain)} cases, {table.sharp.sum()} of them without blur")
    torch.manual_seed(0)
    np.savez(arguments.output, *(part.numpy() for part in train(table)))


if __name__ == "__main__":
    main()
