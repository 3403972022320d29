"""Whether an image has edges that are steep in every direction, as only a sharp one does."""

import torch
from torch import Tensor

from kmtorch import ops
from kmtorch.prepare.scene import Scene


def steepness(scene: Scene) -> Tensor:
    """Strong one-pixel differences over three-pixel ones, in the worst direction: 1/3 for a ramp.

    Both are fourth moments, less the noise's. Only noise gives less than a ramp, and any edge past
    a half is sharp, so the result (B·T,) is kept between the two.
    """
    count = scene.frames.shape[1]
    image = scene.frames.detach().mean(2).flatten(0, 1)[:, None]
    rows, columns = image.shape[-2:]
    if min(rows, columns) < 8:
        return image.new_full((len(image),), 1 / 3)
    noise, trust = (part.repeat_interleave(count, 0) for part in (2 * scene.variance, scene.trust))
    here, trust, ratios = image[..., :-3, 3:-3], trust[..., :-3, 3:-3] + 1e-6, []
    share = ops.average(trust)
    for y, x in ((0, 1), (1, 0), (1, 1), (1, -1)):
        moments = []
        for step in (1, 3):
            there = image.narrow(2, y * step, rows - 3).narrow(3, 3 + x * step, columns - 6)
            squares = (there - here).square_().sub_(noise).square_()
            moment = ops.average(squares.mul_(trust)) / share - 2 * noise.square()
            moments.append(moment.clamp_min(0))
        ratios.append(moments[0] / (moments[1] + 1e-20))
    return torch.cat(ratios, 1).amin(1).sqrt().sqrt().clamp(1 / 3, 1 / 2).flatten()
