"""Fit the weights of `judge.score` and `judge.no_blur`, on the benchmark's part for fitting.

    python -m experiments.fit_score --scenes photos/ --cache runs/score.pt

Every candidate of every case is taken through to its restoration. The score has to rank them on the
scale where they are compared, and to foretell from the final evidence whether the winner is right.
"""

import random
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

import kmtorch
from experiments import fitting_part
from kmtorch import ops, runtime
from kmtorch.api import working_copy
from kmtorch.benchmark.conditions import Case
from kmtorch.benchmark.scenes import photographs
from kmtorch.estimate.coarse_to_fine import CoarseToFine
from kmtorch.evidence.model import Evidence
from kmtorch.judge.score import LogOdds
from kmtorch.prepare.observation import rows_of
from kmtorch.solver.configure import configure
from kmtorch.solver.finishing import finish, uniform_solution
from kmtorch.solver.plan import Plan, candidates

METHOD = configure("mixture", {"keep_sharp": False}).method
COLUMNS = 1 + len(METHOD.search.candidates)
TEMPERATURE = 0.5  # dB: candidates this close count as equally good
MOST_STAKE, MOST_COST = 3.0, 30.0  # dB: no one case may rule a choice, or a verdict
SIDE, WIDE = 224, 61  # px, of an untouched photograph and of a wide grid


class Table(NamedTuple):
    """A row for each case. Evidence is (cases, candidates, features)."""

    early: Tensor
    final: Tensor
    gain: Tensor
    handicap: Tensor
    possible: Tensor  # with the true kernel
    sharp: Tensor  # it has no blur


def untouched(folder: Path) -> list[Case]:
    """The middles of the photographs for fitting, with their own softness and no added noise."""
    images = (
        kmtorch.io.read(own.path).pixels[0].mean(0, True) for own in photographs(folder, "fit")
    )
    middles = (ops.centred_on(x, (min(x.shape[1], SIDE), min(x.shape[2], SIDE))) for x in images)
    return [Case({"blur": "none"}, x, x, torch.ones(1, 1)) for x in middles]


def measure(batch: list[Case], blurred: Tensor, sharp: Tensor) -> Table:
    # Some get a wider grid, so that the score holds there too.
    wide = min(blurred.shape[-2:]) >= 4 * WIDE and random.random() < 0.3
    size, judge = WIDE if wide else METHOD.support.size, METHOD.judge
    known = [kmtorch.deconvolve(x, case.kernel) for x, case in zip(blurred, batch, strict=True)]
    with runtime.solving(blurred.device):
        light, decoded, shown = working_copy(blurred[:, None], blurred.device, METHOD)
        prepared = METHOD.prepare.observe(light, None, size, False, decoded)
        scene = METHOD.prepare.region.scene(prepared.roi, size)
        run = CoarseToFine(scene, METHOD, size, candidates(scene, Plan(METHOD, size)))
        run.advance(scale := run.comparison)
        early = judge.evidence(scene.zoomed(scale.zoom), run.kernel.whole[run.table][:, :, None])
        found = run.finished()
        found = found._replace(history=found.history[run.images])
        solution = uniform_solution(rows_of(scene, run.images), found, METHOD)
        own = rows_of(prepared, run.images)
        images = finish(own, solution, METHOD).image
        images = own.overlay.over(images) if own.overlay else images
    gain = torch.stack(
        [fitting_part.gain(shown(images[c]), blurred, sharp) for c in run.table.T], 1
    )
    # Where a batch lacks a candidate, the first stands in for it.
    columns = torch.arange(COLUMNS).where(torch.arange(COLUMNS) < run.table.shape[1], 0)
    rows, final = run.table.cpu()[:, columns], torch.cat(solution.evidence, 1).cpu()
    handicaps = torch.tensor([candidate.handicap for candidate in run.candidates])[columns]
    return Table(
        torch.stack(early, 2).cpu()[:, columns],
        final[rows],
        gain[:, columns],
        handicaps.expand(len(batch), -1),
        fitting_part.gain(torch.stack(known), blurred, sharp),
        torch.tensor([case.conditions["blur"] == "none" for case in batch]),
    )


def fitted(
    odds: LogOdds, like: Tensor, loss: Callable[[Callable[[Tensor], Tensor]], Tensor]
) -> LogOdds:
    """`loss` gets the function from evidence to log odds. `like` sets the features' units."""

    def features(evidence: Tensor) -> dict[str, Tensor]:
        return odds.features(Evidence(*evidence.nan_to_num(0, 0, 0).unbind(-1)))

    def stacked(evidence: Tensor) -> Tensor:
        return torch.stack(list(features(evidence).values()), -1)

    mean, spread = stacked(like.flatten(0, -2)).mean(0), stacked(like.flatten(0, -2)).std(0)
    x = torch.zeros(1, len(mean) + 1, requires_grad=True)

    def logits(evidence: Tensor) -> Tensor:
        return (stacked(evidence) - mean) / spread @ x[0, 1:] + x[0, 0]

    kmtorch.optim.LBFGS([x], max_iter=100).step(
        lambda: loss(logits) + 1e-3 * x[:, 1:].square().sum(1)
    )
    weights = x.detach()[0, 1:] / spread
    values = {"bias": x.detach()[0, 0] - weights @ mean} | dict(
        zip(features(like), weights, strict=True)
    )
    return replace(odds, **{name: float(f"{value:.3g}") for name, value in values.items()})


def fit(table: Table) -> tuple[LogOdds, LogOdds]:
    early, final, gain, handicap, possible, _ = rows_of(table, ~table.sharp)
    possible = possible.maximum(gain.amax(1)).clamp_min(1)
    right, best = (2 * gain > possible[:, None]).float(), (gain / TEMPERATURE).softmax(1)
    stake = (gain.amax(1) - gain.clamp_min(-1).mean(1)).clamp(0, MOST_STAKE)

    def score_loss(logits: Callable[[Tensor], Tensor]) -> Tensor:
        choice = ((logits(early) - handicap) / TEMPERATURE).log_softmax(1)
        trust = functional.binary_cross_entropy_with_logits(logits(final), right, reduction="none")
        return ((choice.exp().detach() * trust).sum(1) - stake / 2 * (best * choice).sum(1)).mean()

    score = fitted(METHOD.judge.score, final, score_loss)
    winner = (
        torch.arange(len(table.gain)),
        (score(Evidence(*table.early.unbind(2))) - table.handicap).argmax(1),
    )
    # Each case counts by what the wrong verdict on it would cost.
    cost = table.gain[winner].where(~table.sharp, -table.gain[winner]).clamp(1, MOST_COST)

    def no_blur_loss(logits: Callable[[Tensor], Tensor]) -> Tensor:
        odds = logits(table.final[winner])
        return functional.binary_cross_entropy_with_logits(odds, table.sharp.float(), cost)

    return score, fitted(METHOD.judge.no_blur, table.final[winner], no_blur_loss)


def main() -> None:
    parser = fitting_part.parser(__doc__, 1000)
    parser.add_argument("--sharp", type=int, default=300, help="further cases without any blur")
    parser.add_argument(
        "--cache", type=Path, nargs="+", default=[], help="measured once, into the first"
    )
    arguments = parser.parse_args()
    random.seed(arguments.seed)
    tables = [Table(*torch.load(path)) for path in arguments.cache if path.exists()]
    if not tables:
        cases = fitting_part.cases(arguments, arguments.cases)
        cases += fitting_part.cases(arguments, arguments.sharp, "none")
        # Half, so that runs with two seeds can be pooled through their caches.
        cases += untouched(arguments.scenes)[arguments.seed % 2 :: 2] if arguments.scenes else []
        tables = [measure(*batch) for batch in fitting_part.batches(cases, arguments.device)]
    table = Table(*map(torch.cat, zip(*tables, strict=True)))
    if arguments.cache and not arguments.cache[0].exists():
        arguments.cache[0].parent.mkdir(parents=True, exist_ok=True)
        torch.save(tuple(table), arguments.cache[0])
    print(f"{len(table.gain)} cases, {table.sharp.sum()} of them without blur")
    print(*fit(table), sep="\n")


if __name__ == "__main__":
    main()
