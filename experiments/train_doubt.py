"""Train the network of `kmtorch/select/doubt.py` on the benchmark's part for fitting.

    python -m experiments.train_doubt --scenes photos/ --cache runs/doubt.pt

Each case is restored in full, and so shows what its best kernel gains or loses. Half of the cases
have a mild blur or none, since most doubt lies there. One core takes about half an hour.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

import kmtorch
from experiments import fitting_part
from kmtorch import ops, parts
from kmtorch.ops.perceptron import network
from kmtorch.select import doubt
from kmtorch.study.benchmark.conditions import Case
from kmtorch.study.benchmark.scenes import photographs

LEAST_STAKE, MOST_STAKE = 0.5, 8.0  # dB that a case counts for
MEMBERS, HIDDEN, STEPS, DECAY = 4, 48, 600, 6e-4
SIDE = 224  # px, of an untouched photograph


class Table(NamedTuple):
    features: Tensor  # (cases, n)
    gain: Tensor
    sharp: Tensor  # it has no blur
    partly: Tensor  # an object in it kept still, so that it is neither sharp nor blurred


class Reader(parts.Score):
    """A term of no value, which keeps the features of the last ranking: the winner's."""

    def __call__(self, ranking: parts.Ranking) -> Tensor:
        self._features = ranking._features
        return ranking.kernels.new_zeros(ranking.kernels.shape[:2])


def untouched(folder: Path) -> list[Case]:
    """Return the middles of the photographs for fitting, with their own softness and no added noise."""
    images = (
        kmtorch.io.read(own.path).pixels[0].mean(0, True) for own in photographs(folder, "fit")
    )
    middles = (ops.centred_on(x, (min(x.shape[1], SIDE), min(x.shape[2], SIDE))) for x in images)
    return [Case({"blur": "none"}, x, x, torch.ones(1, 1)) for x in middles]


def measure(batch: list[Case], blurred: Tensor, sharp: Tensor) -> Table:
    # All share one plan, so that one ranking holds the whole batch.
    reader, kinds = Reader(), [case.conditions["blur"] for case in batch]
    settings = {"judge.terms.reader": reader, "support.larger": [31], "prepare.bands": None}
    result = kmtorch.deblur(
        blurred, linear=batch[0].srgb, keep_sharp=False, prior="sparse", **settings
    )
    labels = (torch.tensor([kind == name for kind in kinds]) for name in ("none", "partial"))
    return Table(reader._features.cpu(), fitting_part.gain(result.image, blurred, sharp), *labels)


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
    parser = fitting_part.parser(__doc__, 4000)
    parser.add_argument("--cache", type=Path, help="the measurements, which are made only once")
    own = Path(kmtorch.__file__).parent / doubt.WEIGHTS
    parser.add_argument("-o", "--output", type=Path, default=own)
    arguments = parser.parse_args()
    if arguments.cache and arguments.cache.exists():
        table = Table(*torch.load(arguments.cache))
    else:
        cases = untouched(arguments.scenes) if arguments.scenes else []
        for share, only in ((0.65, None), (0.25, "none"), (0.1, "mild")):
            cases += fitting_part.cases(arguments, round(share * arguments.cases), only)
        each = (measure(*batch) for batch in fitting_part.batches(cases, arguments.device))
        table = Table(*map(torch.cat, zip(*each, strict=True)))
        if arguments.cache:
            arguments.cache.parent.mkdir(parents=True, exist_ok=True)
            torch.save(tuple(table), arguments.cache)
    print(f"{len(table.gain)} cases, {table.sharp.sum()} of them without blur")
    torch.manual_seed(arguments.seed)
    np.savez(arguments.output, *(part.numpy() for part in train(table)))


if __name__ == "__main__":
    main()
