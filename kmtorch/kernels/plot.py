"""A picture of one mixture."""

import math

import torch
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse
from torch import Tensor


def plot(
    kernel: Tensor, weights: Tensor, means: Tensor, covariances: Tensor, axes: Axes | None
) -> Axes:
    if axes is None:
        from matplotlib import pyplot  # only now, since it chooses a window system

        axes = pyplot.subplots()[1]
    edge = kernel.shape[-1] / 2
    axes.imshow(kernel.detach().cpu().numpy(), cmap="gray", extent=(-edge, edge, -edge, edge))
    variances, directions = torch.linalg.eigh(covariances.detach().cpu())
    shares = (weights / weights.max()).tolist()
    for share, mean, spread, turn in zip(
        shares, means.tolist(), variances, directions, strict=True
    ):
        if share > 0:
            width, height = (2 * spread.sqrt()).tolist()
            angle, alpha = math.degrees(math.atan2(turn[1, 0], turn[0, 0])), 0.3 + 0.7 * share
            axes.add_patch(
                Ellipse(mean, width, height, angle=angle, fill=False, color="C1", alpha=alpha)
            )
    axes.set(xlabel="x (pixels)", ylabel="y (pixels)", xlim=(-edge, edge), ylim=(-edge, edge))
    return axes
