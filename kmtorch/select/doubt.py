"""Whether to leave an image as it is, and whether that is because it is sharp.

Neither follows from one figure: a sharp image has its lens's softness, a field without edges shows no
blur however wide that is, and a disc may be a bead or a point out of focus. So a small network
weighs the evidence and the edges' figures. `experiments/train_doubt.py` trains it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.observe.scene import Scene
from kmtorch.ops.perceptron import network, stored
from kmtorch.select.evidence import Evidence

WEIGHTS = "select/doubt.npz"
REACH = 4  # deviations from the training cases' mean, beyond which a feature says no more


class Doubt(NamedTuple):
    """The network gives two log odds (B, 1) for each image."""

    leave: Tensor  # that the image is better left, with each case counted by what is at stake
    sharp: Tensor  # that it has no blur


def features(scene: Scene, kernel: Tensor, evidence: Evidence, edges: Tensor) -> Tensor:
    """Return the network's input (B, n), for each image's best `kernel` (B, h, w)."""
    logged = (
        scene.variance.clamp_min(1e-8),
        scene.spectrum.bandwidth,
        ops.total(scene.trust).clamp_min(1),
        ops.total(kernel.square()),
    )
    others = (*(part.log() for part in logged), scene.sky)
    return torch.cat([*evidence, edges, *(part.detach().flatten(1) for part in others)], 1)


def doubt(features: Tensor) -> Doubt:
    mean, spread, *layers = stored(WEIGHTS, features)
    usual = ((features - mean) / spread).nan_to_num(0).clamp(-REACH, REACH)
    return Doubt(*network(usual, layers).split(1, 1))
