"""From the score to the choice between a kernel and no blur, the confidence and the status."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.config.constants import Positive, Real, Share
from kmtorch.kernels.shapes import with_impulse
from kmtorch.observe.scene import Scene
from kmtorch.ops.graphs import replayable
from kmtorch.select.cepstrum import Cepstrum
from kmtorch.select.doubt import features
from kmtorch.select.evidence import Evidence, EvidenceModel
from kmtorch.select.score import CERTAIN, Fit, NoBlur, Ranking, Score
from kmtorch.select.status import Status
from kmtorch.select.structure import Structure

EVEN_ODDS = 0.5  # below this confidence a kernel is more likely wrong than right
FIELD = 2.0  # log odds against a sharp image, where a field has won
ORDER = (  # an image gets the first that applies
    *(Status.LOW_STRUCTURE, Status.VARYING, Status.SHARP, Status.NON_FINITE),
    *(Status.KERNEL_TRUNCATED, Status.UNCERTAIN, Status.OK),
)


class Flags(NamedTuple):
    """What is known of each image (B,) beside the evidence."""

    flat: Tensor  # it is constant
    failed: Tensor  # the last fit met NaN
    varies: Tensor  # one kernel cannot describe its blur
    fringed: Tensor  # its channels' kernels differ
    field: Tensor  # a field has beaten its one kernel


class Verdict(NamedTuple):
    """What becomes of each image's best kernel."""

    codes: Tensor  # (B,): places in `ORDER`
    confidence: Tensor  # (B,)
    strength: Tensor  # (B,): how much of the restoration to apply; 0 returns the image as given
    scores: Tensor  # (B, 2): of that kernel, and of no blur

    @property
    def status(self) -> tuple[Status, ...]:
        """Each image's status, for which the host waits for the device."""
        return tuple(ORDER[code] for code in self.codes.tolist())


def first_status(applies: dict[Status, Tensor]) -> Tensor:
    """Return the code of the first status that `applies` (B,) to each image, or else of `ok`."""
    never = torch.zeros_like(applies[Status.SHARP])
    table = torch.stack([*(applies.get(status, never) for status in ORDER[:-1]), ~never])
    return table.int().argmax(0)


@dataclass(frozen=True)
class Blending:
    """In doubt, an image is `uncertain`, and the result lies between it and its restoration.

    The restoration's share falls along a cubic, from all at a confidence of 1/2 to none at 1/4. A
    kernel that ties with "no blur" has at most 1/4, so it does not matter which of the two wins a tie.
    """

    lead: Positive = 4.0  # over "no blur", in log odds, that allows a confidence of 1/2

    def capped(self, confidence: Tensor, lead: Tensor) -> Tensor:
        return confidence.minimum(EVEN_ODDS / 2 * (1 + lead.clamp_min(0) / self.lead))

    def strength(self, confidence: Tensor) -> Tensor:
        return 1 - (2 - 2 * confidence / EVEN_ODDS).clamp(0, 1) ** 3


@dataclass(frozen=True)
class Judge:
    """The score, as a sum of `terms`, and what follows from it."""

    keep_sharp: bool = True  # "no blur" is a candidate
    evidence: EvidenceModel = EvidenceModel()
    terms: dict[str, Score] = field(default_factory=lambda: {"fit": Fit(), "no_blur": NoBlur()})
    blending: Blending | None = Blending()
    cepstrum: Cepstrum | None = Cepstrum()
    structure: Structure = Structure()
    least_sharp: Real = 0.0  # log odds; an unchanged image below them is `uncertain`
    rim: Share = 0.012  # with more of its light on the rim, a kernel runs off its grid
    rim_on_sky: Share = 0.06  # there, the halo models the wings

    @torch.no_grad()
    def score(self, ranking: Ranking) -> Tensor:
        """Return the score (B, n) of each kernel."""
        total = ranking.kernels.new_zeros(ranking.kernels.shape[:2])
        for name, term in self.terms.items():
            value = term(ranking)
            if not isinstance(value, Tensor) or value.shape != total.shape:
                found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
                raise ValueError(
                    f"the score {name!r} must return {tuple(total.shape)}, got {found}"
                )
            total = total + term.weight * value.to(total)
        return total.nan_to_num(-1e3, 1e3, -1e3)

    @replayable
    def scores(self, scene: Scene, kernels: Tensor) -> Tensor:
        """Return the scores (B, n) of kernels (B, n, h, h), from evidence that is gathered here."""
        return self.score(Ranking(kernels, scene, self.evidence(scene, kernels[:, :, None])))

    def against_no_blur(self, scene: Scene, kernel: Tensor, evidence: Evidence) -> Ranking:
        """Return the ranking of each image's best `kernel` (B, h, h), and of no blur."""
        read = features(scene, kernel, evidence, self.evidence.edges(scene, kernel))
        return Ranking(with_impulse(kernel[:, None]), scene, evidence, read)

    @replayable
    def __call__(self, scene: Scene, kernel: Tensor, evidence: Evidence, flags: Flags) -> Verdict:
        """Judge each image's best `kernel` (B, h, h), of which `evidence` speaks."""
        flat, failed, varies, fringed, by_field = flags
        ranking = self.against_no_blur(scene, kernel, evidence)
        (score, none), doubt = self.score(ranking).unbind(1), ranking._doubt
        assert doubt is not None
        bare = flat | self.structure.lacking(scene)
        # The edges were read under a field's central kernel, so only their sharpness counts there.
        none = none.minimum(score + doubt.sharp[:, 0] - FIELD).where(by_field, none)
        # Fringes prove a blur, and how the kernels differ is not in doubt.
        score = score.maximum(none - score).where(fringed, score)
        none = none.masked_fill(fringed, -torch.inf).where(~bare, score + CERTAIN)
        none = none if self.keep_sharp else none.where(flat, -torch.inf)
        unchanged, confidence = none > score, score.sigmoid()
        # "No blur" can also win because every kernel is wrong, which makes no image sharp. What
        # other terms add to its lead, such as that for an enlarged image, does.
        others = (none - score - doubt.leave.maximum(doubt.sharp)[:, 0]).clamp_min(0)
        sharp = unchanged & ~failed & (doubt.sharp[:, 0] + others > self.least_sharp)
        strength = torch.ones_like(confidence)
        if self.blending and self.keep_sharp:
            confidence = self.blending.capped(confidence, score - none)
            strength = self.blending.strength(confidence.masked_fill(failed, 0))
        confidence = (none - score).sigmoid().where(sharp, confidence).masked_fill(bare | failed, 0)
        too_long = torch.zeros_like(sharp)
        if self.cepstrum:
            too_long = self.cepstrum(scene, evidence, kernel.shape[-1]) & ~sharp
        # One kernel is more likely wrong than right for a blur that varies or is too long.
        confidence = (confidence * EVEN_ODDS).where(varies | too_long, confidence)
        limit = self.rim + (self.rim_on_sky - self.rim) * scene.sky.flatten()
        applies = {
            Status.LOW_STRUCTURE: bare,
            Status.VARYING: varies,
            Status.SHARP: sharp,
            Status.NON_FINITE: failed,
            Status.KERNEL_TRUNCATED: (evidence.rim[:, 0] > limit) | too_long,
            Status.UNCERTAIN: unchanged | (confidence < (EVEN_ODDS if self.blending else 0)),
        }
        scores = torch.stack([score, none], 1)
        return Verdict(
            first_status(applies), confidence, strength.masked_fill(unchanged, 0), scores
        )
