"""From the score to the choice of a kernel, its confidence and its status."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.config.constants import Share
from kmtorch.observe.scene import Scene
from kmtorch.select.cepstrum import Cepstrum
from kmtorch.select.enlargement import Enlargement
from kmtorch.select.evidence import Evidence, EvidenceModel
from kmtorch.select.score import NoBlur, Score
from kmtorch.select.status import Status
from kmtorch.select.structure import Structure

EVEN_ODDS = 0.5  # below this confidence a kernel is more likely wrong than right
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


class Verdict(NamedTuple):
    codes: Tensor  # (B,): places in `ORDER`
    confidence: Tensor  # (B,)
    strength: Tensor  # (B,): how much of the restoration to apply; 0 returns the image as given

    @staticmethod
    def first_of(applies: dict[Status, Tensor], confidence: Tensor, strength: Tensor) -> "Verdict":
        """With the first status that `applies` (B,) to each image, or else `ok`."""
        never = torch.zeros_like(confidence, dtype=torch.bool)
        table = torch.stack([*(applies.get(status, never) for status in ORDER[:-1]), ~never])
        return Verdict(table.int().argmax(0), confidence, strength)

    @property
    def status(self) -> tuple[Status, ...]:
        """This waits for the device."""
        return tuple(ORDER[code] for code in self.codes.tolist())


@dataclass(frozen=True)
class Blending:
    """In doubt, an image is `uncertain`, and the result lies between it and its restoration."""

    def strength(self, confidence: Tensor) -> Tensor:
        """From none at half of `EVEN_ODDS`, to all of it there."""
        return (2 * confidence / EVEN_ODDS - 1).clamp(0, 1)


@dataclass(frozen=True)
class Judge:
    keep_sharp: bool = True  # sharp and structureless images come back unchanged
    evidence: EvidenceModel = EvidenceModel()
    score: Score = Score()
    no_blur: NoBlur = NoBlur()
    blending: Blending | None = None
    enlargement: Enlargement | None = None
    cepstrum: Cepstrum | None = None
    structure: Structure = Structure()
    rim: Share = 0.012  # with more of its light on the rim, a kernel runs off its grid
    rim_on_sky: Share = 0.06  # there, the halo models the wings

    def scores(self, scene: Scene, kernels: Tensor) -> Tensor:
        """Those (B, n) of kernels (B, n, h, h)."""
        return self.score(self.evidence(scene, kernels[:, :, None]))

    def sharp(self, scene: Scene, evidence: Evidence) -> Tensor:
        """(B,): which images are better left as they are than restored with their kernel."""
        return (self._no_blur(scene, evidence) > 0) & self.keep_sharp

    def _no_blur(self, scene: Scene, evidence: Evidence) -> Tensor:
        """Its log odds (B,). In an enlarged image, a blur within one of the sensor's pixels is none."""
        odds = self.no_blur(evidence)[:, 0]
        if self.enlargement is None or scene.frames.shape[1] > 1:
            return odds
        native = evidence.radius[:, 0] - self.enlargement(scene.frames.mean((1, 2))).log()
        return odds.maximum(self.no_blur.radius * native).where(native < 0, odds)

    def __call__(self, scene: Scene, evidence: Evidence, flags: Flags, size: int) -> Verdict:
        """`evidence` is for the one kernel that was selected, on a grid of `size`."""
        flat, failed, varies, fringed = flags
        score, no_blur = self.score(evidence)[:, 0], self._no_blur(scene, evidence)
        bare, sharp = flat | self.structure.lacking(scene), (no_blur > 0) & self.keep_sharp
        # Fringes prove a blur, and how the kernels differ is not in doubt.
        score, sharp = score.maximum(no_blur).where(fringed, score), sharp & ~fringed
        limit = self.rim + (self.rim_on_sky - self.rim) * scene.sky.flatten()
        confidence = no_blur.where(sharp, score).sigmoid().masked_fill(bare | failed, 0)
        strength = torch.ones_like(confidence)
        if self.blending and self.keep_sharp:
            strength = self.blending.strength(confidence)
        strength = strength.masked_fill(flat | ((bare | sharp) & self.keep_sharp), 0)
        too_long = torch.zeros_like(sharp)
        if self.cepstrum:
            too_long = self.cepstrum(scene, evidence, size) & ~sharp
        # One kernel is more likely wrong than right for a blur that varies or is too long.
        confidence = (confidence * EVEN_ODDS).where(varies | too_long, confidence)
        applies = {
            Status.LOW_STRUCTURE: bare,
            Status.VARYING: varies,
            Status.SHARP: sharp,
            Status.NON_FINITE: failed,
            Status.KERNEL_TRUNCATED: (evidence.rim[:, 0] > limit) | too_long,
            Status.UNCERTAIN: confidence < (EVEN_ODDS if self.blending else 0),
        }
        return Verdict.first_of(applies, confidence, strength)
