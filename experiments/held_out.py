"""The default on scenes outside the tuning sets, against `deconvolve` with the true kernel.

The photographs are scikit-image's samples, which that package ships and credits.
"""

import argparse

import skimage.data
import torch
from torch.nn import functional

import kmtorch
from kmtorch import metrics, simulate

SIDE, MARGIN = 288, 63
NOISE = (0.002, 0.005, 0.01, 0.02, 0.03)
BLURS = {
    "turbulence": (simulate.turbulence_kernels, (6, 9, 12)),
    "shake": (simulate.shake_kernels, (13, 17, 22)),
    "defocus": (simulate.defocus_kernels, (3.5, 5, 6.5)),
}


def scenes() -> dict[str, torch.Tensor]:
    """Grey, with a margin, so that light from outside the frame is blurred into it."""
    names = ("chelsea", "rocket", "immunohistochemistry", "hubble_deep_field", "text", "gravel")
    arrays = {name: getattr(skimage.data, name)() for name in names}
    arrays["motorcycle"] = skimage.data.stereo_motorcycle()[0]
    images = {
        k: torch.tensor(v).reshape(*v.shape[:2], -1).float().mean(2) / 255
        for k, v in arrays.items()
    }
    images["spacecraft"] = simulate.spacecraft(SIDE, seed=11).mean(0)
    cropped = {}
    for name, image in images.items():
        padded = functional.pad(image[None], [125] * 4, mode="reflect")
        top, left = ((side - SIDE) // 2 - MARGIN for side in padded.shape[1:])
        cropped[name] = padded[:, top : top + SIDE + 2 * MARGIN, left : left + SIDE + 2 * MARGIN]
    return cropped


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    inside, rows = (..., slice(MARGIN, -MARGIN), slice(MARGIN, -MARGIN)), []
    print(
        "| scene | blur | noise | input | blind | true kernel | status | confidence |\n"
        + "| --- " * 8
        + "|"
    )
    for index, (name, scene) in enumerate(scenes().items()):
        for kind, (make, strengths) in BLURS.items():
            seed, strength, noise = 500 + len(rows), strengths[index % 3], NOISE[len(rows) % 5]
            kernel = make(1, strength, seed=seed)[0]
            blurred = simulate.add_noise(
                kmtorch.blur(scene, kernel)[inside], photons=None, read_noise=noise, seed=seed
            )
            blurred = (blurred.clamp(0, 1) * 255).round() / 255
            result = kmtorch.deblur(blurred, device=device)
            images = blurred, result.image, kmtorch.deconvolve(blurred, kernel, device=device)
            rows.append(
                [metrics.psnr(x.clamp(0, 1), scene[inside], aligned=True).item() for x in images]
            )
            scores = " | ".join(f"{score:.2f}" for score in rows[-1])
            verdict = f"{result.status} | {result.confidence:.2f}"
            print(f"| {name} | {kind} {strength} | {noise:.1%} | {scores} | {verdict} |")
    before, blind, known = torch.tensor(rows).T
    print(
        f"\nMean PSNR: input {before.mean():.2f}, blind {blind.mean():.2f}, true kernel "
        f"{known.mean():.2f} dB. Least gain {(blind - before).min():.2f} dB; "
        f"{int((blind - before < 1).sum())} of {len(rows)} gain under 1 dB."
    )


if __name__ == "__main__":
    main()
