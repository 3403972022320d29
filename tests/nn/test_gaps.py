"""Layers on batches with missing pixels, padding and other borders."""

import pytest
import torch
from torch.nn import functional

import kmtorch
from kmtorch import nn, simulate
from tests.helpers import gain, rand, shaken, tv_tensors

KERNEL = simulate.shake_kernels(1, 5, size=11)[0]
OPERATIONS = {
    "blur": lambda x: kmtorch.blur(x, KERNEL),
    "field": lambda x: kmtorch.blur(x, simulate.varying_field("roll", (128, 128), 5)),
    "MixtureBlur": nn.MixtureBlur(9, seed=0),
    "Deconvolve": lambda x: nn.Deconvolve()(x, KERNEL),
    "BlindDeblur": nn.BlindDeblur(15, method="fast"),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_one_nan_stays_local_in_the_result_and_the_gradient(name):
    image = shaken()[0][None]
    holed = image.index_put(
        (torch.tensor(0),) * 2 + (torch.tensor(10),) * 2, torch.tensor(torch.nan)
    )
    result = OPERATIONS[name](holed.requires_grad_())
    assert torch.equal(result.isnan(), holed.isnan())
    with torch.no_grad():
        assert (result - OPERATIONS[name](image))[..., 40:, 40:].abs().max() < 0.01
    result.nan_to_num().square().sum().backward()
    assert holed.grad.isfinite().all()


def test_padding_does_no_harm_and_a_mask_covers_any_other_filling():
    (blurred, sharp, kernel), layer = shaken(), nn.BlindDeblur(15, method="fast")
    padded = [functional.pad(blurred, (0, 32, 0, 20), value=value) for value in (0, 1)]
    mask = functional.pad(torch.ones(3, 128, 128), (0, 32, 0, 20))
    batch = torch.stack([*padded, padded[0].where(mask[0] > 0, rand(1, 148, 160).float())])
    with torch.no_grad():
        alone, plain, masked = layer(blurred[None])[0], layer(batch[:2]), layer(batch, mask=mask)
        linear = nn.Deconvolve()(batch, kernel, mask=mask)
    for image in (*plain, *masked):
        assert gain(image[:, :128, :128], blurred, sharp) > gain(alone, blurred, sharp) - 0.7 > 2
    assert torch.equal(masked[..., 128:], batch[..., 128:])
    assert torch.equal(linear[0, :, :128, :128], linear[2, :, :128, :128])
    with pytest.raises(ValueError, match="mask must be"):
        layer(batch, mask=mask[:, :9])


@pytest.mark.parametrize("shape", [(11, 11), (6, 9)])
def test_deepinvs_valid_padding_works_both_ways(shape):
    physics = pytest.importorskip("deepinv").physics
    kernel = KERNEL[2 : 2 + shape[0], 1 : 1 + shape[1]] if shape != KERNEL.shape else KERNEL
    kernel, sharp = kernel / kernel.sum(), shaken()[1][None]
    theirs = physics.Blur(kernel[None, None], padding="valid")
    seen = theirs(sharp)
    assert torch.allclose(kmtorch.blur(sharp, kernel, boundary="valid"), seen, atol=1e-5)
    with torch.no_grad():
        restored = nn.Deconvolve(1e-3)(seen, theirs)
    inside = ..., slice(16, -16), slice(16, -16)
    errors = [(x - sharp)[inside].norm() for x in (restored, kmtorch.blur(sharp, kernel))]
    assert restored.shape == sharp.shape and errors[0] < 0.5 * errors[1]


def test_each_sample_gets_a_blur_of_its_own_that_can_be_read_back():
    pytest.importorskip("torchvision")
    torch.manual_seed(0)
    augment, batch = (
        kmtorch.transforms.RandomMixtureBlur(9, p=0.7),
        rand(1, 3, 16, 16).repeat(12, 1, 1, 1),
    )
    blurred = augment(batch)
    kernels = augment.mixture.render()
    assert torch.allclose(blurred, kmtorch.blur(batch, kernels), atol=1e-5)
    alone = kernels.amax((1, 2)) > 0.999
    assert 0 < alone.sum() < 8 and torch.equal(blurred[alone], batch[alone])
    assert len(blurred.unique(dim=0)) == 13 - alone.sum()
    videos = kmtorch.transforms.RandomMixtureBlur(9)(tv_tensors.Video(batch.view(2, 6, 3, 16, 16)))
    assert len(videos.flatten(0, 1).mul(1e4).round().unique(dim=0)) == 2
