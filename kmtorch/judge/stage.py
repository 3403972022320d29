"""The stage as a part."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch.constants import Share
from kmtorch.estimate.search import Estimate
from kmtorch.evidence.reading import Reader, Reading
from kmtorch.judge.confidence import Confidence
from kmtorch.judge.diagnose import Rim, Sharpness, Structure
from kmtorch.judge.status import Status
from kmtorch.prepare.scene import Scene
from kmtorch.varying.stage import Suspicion


class Verdict(NamedTuple):
    status: tuple[Status, ...]
    confidence: Tensor  # (B,)
    strength: Tensor  # (B,): how much of the restoration to apply; 0 returns the image as given


@dataclass(frozen=True)
class Caution:
    """What is done in doubt."""

    level: Share = 0.5  # below this confidence an image is uncertain
    # The share of its restoration that it gets rises from 0 to 1 between these two.
    least: Share = 0.15
    full: Share = 0.35

    def strength(self, confidence: Tensor) -> Tensor:
        share = (confidence - self.least) / max(self.full - self.least, 1e-9)
        return share.clamp(0, 1).masked_fill(confidence >= min(self.full, self.level), 1)


@dataclass(frozen=True)
class Judge:
    keep_sharp: bool = True  # sharp and structureless images come back unchanged
    reader: Reader = Reader()
    confidence: Confidence = Confidence()
    caution: Caution | None = None
    structure: Structure = Structure()
    sharpness: Sharpness = Sharpness()
    rim: Rim = Rim()
    suspicion: Suspicion | None = None  # that the blur varies

    def __call__(
        self,
        scene: Scene,
        found: Estimate,
        reading: Reading,
        flat: Tensor,
        streaks: bool,
        varies: Tensor,
    ) -> Verdict:
        """`flat` (B,) marks constant images, and `varies` those whose one kernel is not enough.

        `streaks` says whether a kernel may hold false ones.
        """
        kernel = found.kernel
        core, whole = (k.unflatten(0, (-1, kernel.frames)) for k in (kernel.pixels, kernel.whole))
        bare, truncated = flat | self.structure.lacking(scene), self.rim.reached(scene, whole)
        confidence, sharp = (
            self.confidence(reading, truncated, varies, found.agreement),
            torch.zeros_like(bare),
        )
        if self.keep_sharp:
            sharp = self.sharpness(scene, core, reading, confidence, streaks)
        failed = kernel.failed.view(-1, kernel.frames).any(1)
        confidence = confidence.masked_fill(sharp & ~varies, 1).masked_fill(bare | failed, 0)
        flags = {
            Status.LOW_STRUCTURE: bare,
            Status.VARYING: varies,
            Status.SHARP: sharp,
            Status.NON_FINITE: failed,
            Status.KERNEL_TRUNCATED: truncated,
            Status.UNCERTAIN: confidence < (self.caution.level if self.caution else 0),
            Status.OK: torch.ones_like(bare),
        }
        first = torch.stack(list(flags.values())).int().argmax(0).tolist()
        strength = torch.ones_like(confidence)
        if self.caution and self.keep_sharp:
            strength = self.caution.strength(confidence)
        strength = strength.masked_fill(flat | ((bare | sharp) & self.keep_sharp), 0)
        return Verdict(tuple(list(flags)[index] for index in first), confidence, strength)
