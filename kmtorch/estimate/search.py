"""What wraps the climb: where its kernel is in doubt, others are made, and the best goes on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.constants import Count, Positive, Weight
from kmtorch.estimate.climb import Climb
from kmtorch.estimate.course import Watch
from kmtorch.estimate.level import Rung
from kmtorch.estimate.loop import Loop
from kmtorch.estimate.rivals import Compact, Contest, Reweighted, Rival, Shadows, Spectral
from kmtorch.estimate.schedule import Pyramid
from kmtorch.evidence.criterion import Criterion, Evidence, evidence
from kmtorch.kernels.mixture import Mixture
from kmtorch.kernels.model import Kernel
from kmtorch.kernels.shapes import likeness
from kmtorch.prepare.scene import Excerpt, Scene
from kmtorch.prepare.streaks import Streaks

AnyLoop = TypeVar("AnyLoop", bound=Loop)


class Estimate(NamedTuple):
    kernel: Kernel
    relaxation: Tensor  # (B, 1, 1, 1): the prior's weight in the last round, over its nominal one
    history: Tensor  # (B, rounds, 2): relative changes of kernel and image; NaN once stopped
    agreement: Tensor  # (B,): the kernel's likeness to the nearest other candidate; NaN without one


class Hints(NamedTuple):
    """Kernels (B, h, h) that were found on the way here."""

    streaks: Tensor | None = None  # all zero for an image that has none
    probe: Tensor | None = None
    probe_zoom: float = 1.0


class _Entry(NamedTuple):
    wanted: Tensor  # (B,)
    make: Callable[[Contest, list[int]], Kernel]
    lead: float = 0.0


@dataclass(frozen=True)
class Search:
    rivals: dict[str, Rival] = field(
        default_factory=lambda: {
            "reweighted": Reweighted(),
            "spectral": Spectral(),
            "compact": Compact(),
            "shadows": Shadows(),
        }
    )
    streaks: Streaks | None = Streaks()
    criterion: Criterion = Criterion()
    # A kernel is in doubt if it leaves this share of the spectrum's misfit, and no sparse image.
    doubt: Weight = 0.2
    sparse: float = -1.35
    size: Count = 47  # px: candidates meet on the last level whose grid is no larger
    lead: Weight = 0.1  # of the first kernel, in the criterion's units
    streak_lead: Weight = 0.8  # a streak is direct evidence, of which the criterion sees nothing
    hint_levels: Count = 2
    # Multiplies the pyramid's `coarsest`. Few images need the level below, and a rival has it.
    head_start: Positive = 1.41

    def shortened(self, loop: AnyLoop) -> AnyLoop:
        if not isinstance(loop.schedule, Pyramid):
            return loop
        coarsest = loop.schedule.coarsest * self.head_start
        return replace(loop, schedule=replace(loop.schedule, coarsest=coarsest))

    def at_night(self, excerpt: Excerpt) -> tuple[Excerpt, Hints]:
        """With any light streaks taken out, as hints."""
        found = self.streaks(excerpt.lit) if self.streaks else None
        if found is None:
            return excerpt, Hints()
        return excerpt._replace(known=excerpt.known * (1 - found.covered)), Hints(found.kernels)

    def meeting(self, rungs: list[Rung], loop: Loop) -> int:
        """How many of `rungs` the candidates climb."""
        return max(1, sum(rung.size <= self.size and loop.schedule.fits_on(rung) for rung in rungs))

    def __call__(
        self, scene: Scene, loop: Loop, rungs: list[Rung], first: Kernel, hints: Hints
    ) -> tuple[Kernel, Tensor]:
        """The best kernels on the last of `rungs`, and their agreement with the others."""
        contest = Contest(
            scene, loop, rungs, evidence(scene.zoomed(rungs[-1].zoom), rungs[-1].size)
        )
        doubtful = self._doubtful(contest.data, first.whole)
        entries = list(self._entries(scene, first, doubtful, hints))
        agreement = first.state.new_full(doubtful.shape, torch.nan)
        if not entries:
            return first, agreement
        wanted = torch.stack([entry.wanted & ~first.failed for entry in entries], 1)
        table = wanted.tolist()
        rows = [row for row, flags in enumerate(table) if any(flags)]
        if not rows:
            return first, agreement

        candidates = [first.rows(rows)]
        for column, entry in enumerate(entries):
            places = [place for place, row in enumerate(rows) if table[row][column]]
            own = [rows[place] for place in places]
            made = (
                candidates[0].with_rows(places, entry.make(contest.rows(own), own)) if own else None
            )
            candidates.append(made or candidates[0])
        pixels = torch.stack([candidate.whole for candidate in candidates], 1)
        entered = torch.cat([torch.ones_like(wanted[:, :1]), wanted], 1)[rows]
        cost = self.criterion(contest.data.rows(rows), pixels).where(entered, torch.inf)
        for column, lead in enumerate((self.lead, *(entry.lead for entry in entries))):
            cost[:, column] -= lead
        best, each = cost.argmin(1), torch.arange(len(rows), device=cost.device)
        alike = likeness(pixels, pixels[each, best][:, None]) * entered
        agreement[rows] = alike.scatter(1, best[:, None], 0).amax(1)
        winner = candidates[0]
        for column, candidate in enumerate(candidates):
            winner = candidate.where(best == column, winner)
        return first.with_rows(rows, winner), agreement

    @torch.no_grad()
    def _doubtful(self, data: Evidence, kernel: Tensor) -> Tensor:
        left = self.criterion.spectrum.left(data.periodogram, kernel)
        sparsity = self.criterion.sparsity(data.slopes, kernel[:, None])[:, 0]
        return (left > self.doubt) & (sparsity > self.sparse)

    def _entries(
        self, scene: Scene, first: Kernel, doubtful: Tensor, hints: Hints
    ) -> Iterator[_Entry]:
        def by(rival: Rival) -> Callable[[Contest, list[int]], Kernel]:
            return lambda contest, rows: rival(contest)

        def near(seed: Tensor, zoom: float) -> Callable[[Contest, list[int]], Kernel]:
            return lambda contest, rows: contest.polished(seed[rows], zoom, self.hint_levels)

        for rival in self.rivals.values():
            yield _Entry(rival.wanted(scene, first, doubtful), by(rival))
        if hints.probe is not None:
            yield _Entry(doubtful, near(hints.probe, hints.probe_zoom))
        if hints.streaks is not None:
            found = ops.total(hints.streaks).flatten() > 0
            yield _Entry(found, near(hints.streaks, 1.0), self.streak_lead)


def estimate(
    scene: Scene,
    loop: Loop,
    size: int,
    search: Search | None = None,
    hints: Hints | None = None,
    guess: Tensor | Mixture | None = None,
    watch: Watch | None = None,
) -> Estimate:
    """Fit every frame's kernel on a grid of `size`. A `guess` has one for each, and ends all search."""
    climb, rungs = Climb(scene, loop, watch), loop.schedule.rungs(size)
    agreement = torch.full_like(scene.variance.detach().flatten(), torch.nan)
    if guess is not None:
        rungs = loop.schedule.after_guess(rungs)
        kernel = climb.through(rungs, climb.imitation(rungs[0], guess, 1.0))
    elif search and scene.frames.shape[1] == 1:
        met = search.meeting(rungs, loop)
        first = climb.from_starts(rungs[:met])
        kernel, agreement = search(scene, loop, rungs[:met], first, hints or Hints())
        kernel = climb.through(rungs[met:], kernel)
    else:
        kernel = climb.from_starts(rungs)
    weight, history = climb.course.weight, torch.stack(climb.course.history, 1)
    return Estimate(loop.schedule.finished(kernel), weight / loop.latent.weight, history, agreement)
