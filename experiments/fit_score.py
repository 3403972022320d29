"""Fit the weights of `judge.score` and `judge.no_blur`, on the benchmark's part for fitting.

    python -m experiments.fit_score --scenes photos/ --cache runs/score.pt

The score has three jobs. It ranks the candidates on the scale where they are compared, it ranks the
finalists on the full image, and it foretells whether the winner is right. So every finalist of every
case is restored, and every candidate of a part of the cases.
"""

import random
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from kmtorch.select.finishing import finish, uniform_solution
from torch import Tensor
from torch.nn import functional

import kmtorch
from experiments import fitting_part
from kmtorch import ops
from kmtorch.api import working_copy
from kmtorch.config.configure import configure
from kmtorch.estimate.coarse_to_fine import CoarseToFine, Estimate
from kmtorch.estimate.plan import candidates, context, plan_for
from kmtorch.observe.observation import rows_of
from kmtorch.ops import runtime
from kmtorch.select.evidence import Evidence
from kmtorch.select.finalists import finalists
from kmtorch.select.score import LogOdds
from kmtorch.study.benchmark.conditions import Case
from kmtorch.study.benchmark.scenes import photographs

METHOD = configure("mixture", {"keep_sharp": False}).method
TEMPERATURE = 0.5  # gains in dB, and scores, that are this close count as equally good
MOST_STAKE, MOST_COST = 3.0, 30.0  # dB: no one case may rule a choice, or a verdict
SIDE, WIDE = 224, 61  # px, of an untouched photograph and of a wide grid


class Table(NamedTuple):
    """A row for each case, and a column for each kernel that competes."""

    evidence: Tensor  # (cases, kernels, features)
    handicap: Tensor
    gain: Tensor
    possible: Tensor  # (cases,), with the true kernel
    sharp: Tensor  # (cases,): it has no blur


def untouched(folder: Path) -> list[Case]:
    """The middles of the photographs for fitting, with their own softness and no added noise."""
    images = (
        kmtorch.io.read(own.path).pixels[0].mean(0, True) for own in photographs(folder, "fit")
    )
    middles = (ops.centred_on(x, (min(x.shape[1], SIDE), min(x.shape[2], SIDE))) for x in images)
    return [Case({"blur": "none"}, x, x, torch.ones(1, 1)) for x in middles]


def measure(batch: list[Case], blurred: Tensor, sharp: Tensor, *, final: bool) -> Table:
    """The finalists, or else the candidates."""
    # Some get a wider grid, so that the score holds there too.
    wide = min(blurred.shape[-2:]) >= 4 * WIDE and random.random() < 0.3
    size, judge = WIDE if wide else METHOD.support.size, METHOD.judge
    with runtime.solving(blurred.device):
        light, decoded, shown = working_copy(blurred[:, None], blurred.device, METHOD)
        prepared = METHOD.prepare.observe(light, None, size, False, decoded)
        plan = plan_for(METHOD, blurred.shape[-2:], size)
        scene = METHOD.prepare.region.scene(prepared.roi, plan.size)
        given = context(scene, plan.method, plan.size)
        run = CoarseToFine(scene, plan.method, plan.size, candidates(given, plan.method))
        run.advance(scale := run.comparison)
        if final:
            run.select(judge.scores)
            found = run.finished()
            kernels, evidence, handicap = finalists(given, found.kernel, METHOD)
            images = run.every.repeat(handicap.shape[1])
            table = torch.arange(len(images)).view(-1, len(batch)).T
        else:
            # Where a batch lacks a candidate, the first stands in for it.
            columns = torch.arange(1 + len(METHOD.search.candidates))
            columns = columns.where(columns < len(run.candidates), 0)
            images, table = run.images, run.table[:, columns]
            evidence = judge.evidence(scene.zoomed(scale.zoom), run.kernel.whole[table][:, :, None])
            handicap = run.handicaps[:, columns]
            found = run.finished()
            kernels = found.kernel
        found = Estimate(kernels, 1.0, found.history[images])
        own = rows_of(prepared, images)
        restored = finish(
            own, uniform_solution(rows_of(scene, images), found, METHOD), METHOD
        ).image
        restored = own.overlay.over(restored) if own.overlay else restored
    gain = torch.stack([fitting_part.gain(shown(restored[c]), blurred, sharp) for c in table.T], 1)
    possible = gain.amax(1)  # only the finalists' is read
    if final:
        pairs = zip(blurred, batch, strict=True)
        known = torch.stack([kmtorch.deconvolve(x, case.kernel) for x, case in pairs])
        possible = fitting_part.gain(known, blurred, sharp)
    return Table(
        torch.stack(evidence, 2).cpu(),
        handicap.cpu().clamp_max(MOST_COST),
        gain,
        possible,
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


def fit(early: Table, final: Table) -> tuple[LogOdds, LogOdds]:
    def choice_loss(table: Table, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Also the chance of each kernel to be chosen."""
        gain, choice = table.gain, ((scores - table.handicap) / TEMPERATURE).log_softmax(1)
        stake = (gain.amax(1) - gain.clamp_min(-1).mean(1)).clamp(0, MOST_STAKE)
        best = (gain / TEMPERATURE).softmax(1)
        return -(stake / 2 * (best * choice).sum(1)).mean(), choice.exp().detach()

    first, last = (rows_of(table, ~table.sharp) for table in (early, final))
    possible = last.possible.maximum(last.gain.amax(1)).clamp_min(1)
    right = (2 * last.gain > possible[:, None]).float()

    def score_loss(logits: Callable[[Tensor], Tensor]) -> Tensor:
        odds = logits(last.evidence)
        choice, chosen = choice_loss(last, odds)
        trust = functional.binary_cross_entropy_with_logits(odds, right, reduction="none")
        return (
            choice_loss(first, logits(first.evidence))[0] + choice + (chosen * trust).sum(1).mean()
        )

    score = fitted(METHOD.judge.score, last.evidence, score_loss)
    scores = score(Evidence(*final.evidence.unbind(2))) - final.handicap
    winner = torch.arange(len(scores)), scores.argmax(1)
    # Each case counts by what the wrong verdict on it would cost.
    cost = final.gain[winner].where(~final.sharp, -final.gain[winner]).clamp(1, MOST_COST)

    def no_blur_loss(logits: Callable[[Tensor], Tensor]) -> Tensor:
        odds = logits(final.evidence[winner])
        return functional.binary_cross_entropy_with_logits(odds, final.sharp.float(), cost)

    return score, fitted(METHOD.judge.no_blur, final.evidence[winner], no_blur_loss)


def _joined(tables: Iterable[Table]) -> Table:
    return Table(*map(torch.cat, zip(*tables, strict=True)))


def _measured(cases: list[Case], device: str, *, final: bool) -> Table:
    return _joined(measure(*batch, final=final) for batch in fitting_part.batches(cases, device))


def main() -> None:
    parser = fitting_part.parser(__doc__, 1000)
    parser.add_argument("--sharp", type=int, default=300, help="further cases without any blur")
    parser.add_argument("--early", type=int, default=500, help="cases with every candidate")
    parser.add_argument(
        "--cache", type=Path, nargs="+", default=[], help="measured once, into the first"
    )
    arguments = parser.parse_args()
    random.seed(arguments.seed)
    runs = [torch.load(path) for path in arguments.cache if path.exists()]
    if not runs:
        cases = fitting_part.cases(arguments, arguments.cases)
        early = _measured(cases[: arguments.early], arguments.device, final=False)
        cases += fitting_part.cases(arguments, arguments.sharp, "none")
        # Half, so that runs with two seeds can be pooled through their caches.
        cases += untouched(arguments.scenes)[arguments.seed % 2 :: 2] if arguments.scenes else []
        runs = [(tuple(early), tuple(_measured(cases, arguments.device, final=True)))]
        if arguments.cache:
            arguments.cache[0].parent.mkdir(parents=True, exist_ok=True)
            torch.save(runs[0], arguments.cache[0])
    early, final = (_joined(tables) for tables in zip(*runs, strict=True))
    print(f"{len(final.gain)} cases, {final.sharp.sum()} of them without blur")
    print(*fit(early, final), sep="\n")


if __name__ == "__main__":
    main()
