"""`kmtorch demo`."""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor

from kmtorch import metrics, ops, simulate
from kmtorch.api import blur, deblur
from kmtorch.bursts import deblur_frames
from kmtorch.cli.arguments import usage
from kmtorch.io.files import store
from kmtorch.io.manifest import Manifest, numbered
from kmtorch.kernels.mixture import Mixture
from kmtorch.ops.runtime import pick_device
from kmtorch.simulate.landscapes import craters, street

FRAMES = 8


def _examples() -> Iterator[tuple[str, str, Tensor, Tensor]]:
    """Yield each example's file name, title and scene, and a kernel for each of its frames."""
    air, shake = simulate.turbulence_kernels(FRAMES, 10), simulate.shake_kernels(1, 19, seed=3)
    yield (
        "demo",
        "A drawn spacecraft, through turbulence of D/r0 = 10",
        simulate.spacecraft(),
        air[:1],
    )
    yield "shake", "A drawn street, under camera shake", street(), shake
    yield "burst", f"Drawn craters, from {FRAMES} frames through turbulence", craters(), air


def _picture(title: str, images: dict[str, Tensor], true: Tensor, found: Mixture) -> Tensor:
    """Draw the labelled images, and beside them the true kernel above the one that was found."""
    figure = Figure(figsize=(10.4, 4.5), dpi=90, layout="constrained")
    figure.suptitle(title)
    before, after = images
    layout: list[list[str]] = [[before, after, "true"], [before, after, "found"]]
    panels = figure.subplot_mosaic(layout, width_ratios=[2.25, 2.25, 1])  # type: ignore[arg-type]
    for label, image in images.items():
        panels[label].imshow(image.clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0).cpu())
        panels[label].set_title(label)
    size = int(found.kernel_size)
    panels["true"].imshow(ops.centred_on(true, (size, size)), cmap="gray")
    panels["true"].set_title("true PSF")
    found.plot(panels["found"]).set_title("found, with components", fontsize="medium")
    for panel in panels.values():
        panel.set_axis_off()
    (canvas := FigureCanvasAgg(figure)).draw()
    return torch.from_numpy(np.array(canvas.buffer_rgba())[..., :3]).permute(2, 0, 1) / 255


def run(arguments: Namespace) -> int:
    with usage():
        device = pick_device(arguments.device)
    manifest = Manifest(arguments.output)
    for name, title, sharp, kernels in _examples():
        frames = simulate.add_noise(blur(sharp.expand(len(kernels), -1, -1, -1), kernels))
        if burst := len(frames) > 1:
            result = deblur_frames(frames, device=device)
        else:
            result = deblur(frames[0], device=device)
        print(title)
        images: dict[str, Tensor] = {}
        for label, image in (("blurred", frames[0]), ("restored", result.image)):
            pair = metrics.align(image.clamp(0, 1), sharp)
            psnr, ssim = metrics.psnr(*pair), metrics.ssim(*pair)
            print(f"{label:>9}: PSNR {psnr:.2f} dB, SSIM {ssim:.3f}")
            label = "the first frame" if burst and not images else label
            images[f"{label}, {psnr:.1f} dB"] = image
        assert result.mixture is not None
        picture = _picture(
            title, images, kernels[0], result.mixture[0] if burst else result.mixture
        )
        path = next(filter(manifest.is_free, numbered(arguments.output / f"{name}.png")))
        store(path, picture, None, None, True, "", opener=manifest.writing)
        print(f"Before, after and kernels: {path}")
    return 0
