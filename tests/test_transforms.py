import pytest
import torch

from kmtorch.transforms import Deblur, RandomMixtureBlur
from tests.helpers import QUICK, gain, shaken, tv_tensors, v2


def test_masks_boxes_and_labels_are_left_alone():
    image = tv_tensors.Image((shaken(colour=True)[1] * 255).byte())
    target = {
        "mask": tv_tensors.Mask(image[0] > 99),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 30, 40]], format="XYXY", canvas_size=(128, 128)),
        "labels": torch.tensor([3]),
    }
    output, same = v2.Compose([RandomMixtureBlur(15), Deblur("fast", **QUICK)])(image, target)
    assert (type(output), output.dtype) == (tv_tensors.Image, torch.uint8)
    assert not torch.equal(output, image)
    assert all(same[key] is target[key] for key in target)


def test_the_blur_keeps_position_and_follows_the_global_seed():
    impulse = torch.zeros(1, 41, 41)
    impulse[0, 20, 20] = 1
    torch.manual_seed(0)
    first, second = RandomMixtureBlur()(impulse), RandomMixtureBlur()(impulse)
    torch.manual_seed(0)
    assert torch.equal(first, RandomMixtureBlur()(impulse))
    assert not torch.equal(first, second)
    assert (first[0].sum(0) @ torch.arange(41.0)).item() == pytest.approx(20, abs=0.02)
    assert RandomMixtureBlur(p=0)(impulse) is impulse


def test_pillow_images_and_videos():
    blurred, sharp, _ = shaken(colour=True)
    restored = Deblur(**QUICK)(v2.functional.to_pil_image(blurred.clamp(0, 1)))
    assert gain(v2.functional.pil_to_tensor(restored) / 255, blurred, sharp) > 4
    video = RandomMixtureBlur(9)(tv_tensors.Video(sharp.expand(2, 2, -1, -1, -1)))
    torch.testing.assert_close(video[:, 0], video[:, 1])


class Samples:
    transform = v2.Compose([RandomMixtureBlur(9), Deblur("paper", kernel_size=9)])

    def __len__(self):
        return 4

    def __getitem__(self, index):
        return self.transform(torch.eye(32)[None])


def test_workers_draw_different_blurs():
    batch = torch.cat(list(torch.utils.data.DataLoader(Samples(), num_workers=2)))
    assert len(batch.flatten(1).unique(dim=0)) == 4
