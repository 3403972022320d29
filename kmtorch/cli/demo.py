"""`kmtorch demo`."""

from argparse import Namespace
from collections.abc import Iterator

from torch import Tensor

from kmtorch import io, metrics, simulate
from kmtorch.api import blur, deblur
from kmtorch.bursts import deblur_frames
from kmtorch.cli.arguments import usage
from kmtorch.io.previews import strip
from kmtorch.runtime import pick_device
from kmtorch.simulate.landscapes import craters, street

FRAMES = 8


def _examples() -> Iterator[tuple[str, str, Tensor, Tensor]]:
    """A file's name, a title, the scene, and a kernel for each frame."""
    air, shake = simulate.turbulence_kernels(FRAMES, 10), simulate.shake_kernels(1, 19, seed=3)
    yield "demo", "A spacecraft through turbulence of D/r0 = 10", simulate.spacecraft(), air[:1]
    yield "shake", "A street under camera shake", street(), shake
    yield "burst", f"Craters in {FRAMES} frames through that turbulence", craters(), air


def run(arguments: Namespace) -> int:
    with usage():
        device = pick_device(arguments.device)
    for name, title, sharp, kernels in _examples():
        frames = simulate.add_noise(blur(sharp.expand(len(kernels), -1, -1, -1), kernels))
        if len(frames) > 1:
            result = deblur_frames(frames, device=device)
        else:
            result = deblur(frames, device=device)[0]
        print(title)
        for label, image in (("blurred", frames[0]), ("restored", result.image)):
            pair = metrics.align(image.clamp(0, 1), sharp)
            print(f"{label:>9}: PSNR {metrics.psnr(*pair):.2f} dB, SSIM {metrics.ssim(*pair):.3f}")
        path, kernel = arguments.output / f"{name}.png", result.kernel
        picture = strip([frames[0], result.image], [kernel[0] if kernel.ndim == 3 else kernel])
        io.write(path, picture, overwrite=True)
        print(f"Before, after and kernel: {path}")
    return 0
