"""How far a kernel can be trusted, from 0 to 1."""

from dataclasses import dataclass

from torch import Tensor

from kmtorch.constants import Positive, Share, Weight
from kmtorch.evidence.reading import Reading


@dataclass(frozen=True)
class Confidence:
    """A logistic function of what the image says of the kernel.

    Its weights were fitted to the share of the true kernel's gain that a restoration reaches.
    """

    offset: float = -11.31
    misfit: Weight = 2.65  # on its logarithm
    unexplained: Weight = 0.66  # on the logarithm of the misfit over that of no blur
    samples: Weight = 1.43  # on their logarithm: with more of them, the same misfit says more
    most_samples: Positive = 12.0  # beyond these, what is left of the misfit is the scene's
    sparsity: Weight = 3.5
    # On its lead over the mirror image. Rows of windows spoil the misfit, and not this.
    handedness: Weight = 8.0
    rim: Weight = 1.67  # if the kernel runs off its grid
    varying: Weight = 1.6  # if the blur varies, and this is one kernel
    disagreement: Weight = 0.48  # on the logarithm of the distance to the nearest other candidate
    usual_agreement: Share = 0.98  # stands in where the first kernel needed no rival

    def __call__(
        self, reading: Reading, truncated: Tensor, varies: Tensor, agreement: Tensor
    ) -> Tensor:
        distance = 1.02 - agreement.nan_to_num(self.usual_agreement).clamp_max(1)
        doubt = (
            self.misfit * reading.misfit.log()
            + self.unexplained * reading.left.log()
            + self.samples * reading.samples.clamp_max(self.most_samples).log()
            + self.sparsity * reading.sparsity
            + self.handedness * (reading.sparsity - reading.mirrored)
            + self.rim * truncated
            + self.varying * varies
            + self.disagreement * distance.log()
        )
        return (self.offset - doubt).sigmoid().nan_to_num(0)
