"""Fit the weights of the score's term `fit`, on the benchmark's part for fitting.

    python -m experiments.fit_score --scenes photos/ --cache runs/score.pt

It ranks the candidates, and foretells whether the winner is right. So each candidate is
made to win in turn, and its restoration is scored.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

import kmtorch
from experiments import fitting_part
from kmtorch.observe.observation import rows_of
from kmtorch.select.evidence import Evidence
from kmtorch.select.score import Fit
from kmtorch.study.benchmark.conditions import Case

TEMPERATURE = 0.5  # gains in dB, and scores, that are this close count as equally good
MOST_STAKE = 3.0  # dB: no one case may rule a choice
RIVALS = "defocus", "spectral", "spot"
# The settings under which each candidate wins. Star fields have no score of this kind.
WINS: list[dict[str, Any]] = [{"search": False}] + [
    {f"search.candidates.{other}": None for other in (*RIVALS, "streak") if other != name}
    | {f"search.candidates.{name}.handicap": -100}
    for name in RIVALS
]


class Table(NamedTuple):
    """A row for each case, and a column for each candidate."""

    evidence: Tensor  # (cases, candidates, features)
    gain: Tensor
    possible: Tensor  # (cases,), with the true kernel
    sharp: Tensor  # (cases,): it has no blur


def measure(batch: list[Case], blurred: Tensor, sharp: Tensor) -> Table:
    reader, linear, evidence, gains = fitting_part.Reader(), batch[0].srgb, [], []
    shared = {"keep_sharp": False, "prior": "sparse", "judge.terms.reader": reader}
    shared |= {"support.larger": [31], "prepare.bands": None}  # one plan for the whole batch
    for settings in WINS:
        restored = kmtorch.deblur(blurred, linear=linear, **shared, **settings).image
        evidence.append(torch.stack(reader._last._evidence, 2).cpu())
        gains.append(fitting_part.gain(restored, blurred, sharp))
    pairs = zip(blurred, batch, strict=True)
    known = torch.stack([kmtorch.deconvolve(x, case.kernel, linear=linear) for x, case in pairs])
    return Table(
        torch.cat(evidence, 1).nan_to_num(0, 0, 0),
        torch.stack(gains, 1),
        fitting_part.gain(known, blurred, sharp),
        torch.tensor([case.conditions["blur"] == "none" for case in batch]),
    )


def fitted(term: Fit, evidence: Tensor, loss: Callable[[Tensor], Tensor]) -> Fit:
    """Return `term` with the weights whose log odds for this `evidence` have the least `loss`."""
    columns = [Evidence._fields.index(name) for name in term.features]
    features = evidence[..., columns]
    spread, mean = torch.std_mean(features.flatten(0, -2), 0)
    x = torch.zeros(1, len(mean) + 1, requires_grad=True)
    kmtorch.optim.LBFGS([x], max_iter=100).step(
        lambda: (
            loss((features - mean) / spread @ x[0, 1:] + x[0, 0]) + 1e-3 * x[:, 1:].square().sum(1)
        )
    )
    weights = x.detach()[0, 1:] / spread
    values = {"bias": x.detach()[0, 0] - weights @ mean} | dict(
        zip(term.features, weights, strict=True)
    )
    return replace(term, **{name: float(f"{value:.3g}") for name, value in values.items()})


def fit_ranking(table: Table) -> Fit:
    evidence, gain, possible, _ = rows_of(table, ~table.sharp)
    right = (2 * gain > possible.maximum(gain.amax(1)).clamp_min(1)[:, None]).float()
    stake = (gain.amax(1) - gain.clamp_min(-1).mean(1)).clamp(0, MOST_STAKE)

    def loss(odds: Tensor) -> Tensor:
        choice = (odds / TEMPERATURE).log_softmax(1)
        ranking = -stake * ((gain / TEMPERATURE).softmax(1) * choice).sum(1)
        trust = functional.binary_cross_entropy_with_logits(odds, right, reduction="none")
        return (ranking + (choice.exp().detach() * trust).sum(1)).mean()

    return fitted(Fit(), evidence, loss)


def _joined(tables: Iterable[Table]) -> Table:
    return Table(*map(torch.cat, zip(*tables, strict=True)))


def main() -> None:
    parser = fitting_part.parser(__doc__, 1000)
    parser.add_argument("--cache", type=Path, help="the measurements, which are made only once")
    arguments = parser.parse_args()
    if arguments.cache and arguments.cache.exists():
        table = Table(*torch.load(arguments.cache))
    else:
        cases = fitting_part.cases(arguments, arguments.cases)
        table = _joined(measure(*batch) for batch in fitting_part.batches(cases, arguments.device))
        if arguments.cache:
            arguments.cache.parent.mkdir(parents=True, exist_ok=True)
            torch.save(tuple(table), arguments.cache)
    print(f"{len(table.gain)} cases", fit_ranking(table), sep="\n")


if __name__ == "__main__":
    main()
