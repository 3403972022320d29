"""`BlindDeblur` beside `deblur`: time as a ratio, and quality."""

import time

import torch

import kmtorch
from kmtorch import metrics, simulate


def main() -> None:
    torch.set_num_threads(1)
    sharp = simulate.spacecraft(128).mean(0).expand(4, 1, -1, -1)
    blurred = simulate.add_noise(kmtorch.blur(sharp, simulate.turbulence_kernels(4, 8, size=63)))
    kmtorch.nn.BlindDeblur(9, rounds=1)(blurred[:1])  # warm up
    start = time.perf_counter()
    plain = kmtorch.deblur(blurred).image
    unit = time.perf_counter() - start
    for name, images in (("input", blurred), ("deblur", plain)):
        print(f"{name}: {metrics.psnr(images, sharp, aligned=True).mean():.2f} dB")

    for gradient in ("implicit", "fixed"):
        start = time.perf_counter()
        output = kmtorch.nn.BlindDeblur(gradient=gradient)(blurred.clone().requires_grad_())
        middle = time.perf_counter()
        (output - sharp).square().sum().backward()
        forward, backward = (middle - start) / unit, (time.perf_counter() - middle) / unit
        score = metrics.psnr(output.detach(), sharp, aligned=True).mean()
        print(f"{gradient}: {score:.2f} dB; forward {forward:.1f}×, backward {backward:.2f}×")


if __name__ == "__main__":
    main()
