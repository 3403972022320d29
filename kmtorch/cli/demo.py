"""`kmtorch demo`."""

from argparse import Namespace

from kmtorch import io, metrics, simulate
from kmtorch.api import blur, deblur
from kmtorch.cli.arguments import usage
from kmtorch.io.previews import strip
from kmtorch.runtime import pick_device


def run(arguments: Namespace) -> int:
    with usage():
        device = pick_device(arguments.device)
    sharp = simulate.spacecraft()
    blurred = simulate.add_noise(blur(sharp, simulate.turbulence_kernels(1, 10)[0]))
    result = deblur(blurred, device=device)
    print("A spacecraft through turbulence of D/r0 = 10")
    for name, image in (("blurred", blurred), ("restored", result.image)):
        pair = metrics.align(image.clamp(0, 1), sharp)
        print(f"{name:>9}: PSNR {metrics.psnr(*pair):.2f} dB, SSIM {metrics.ssim(*pair):.3f}")
    path = arguments.output / "demo.png"
    io.write(path, strip([blurred, result.image], [result.kernel]), overwrite=True)
    print(f"Before, after and kernel: {path}")
    return 0
