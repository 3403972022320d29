"""What each of the default's heuristics earns: its score with that one switched off.

A cell is the change of the mean PSNR in dB. The last two columns are the median and the worst change
over all images; a single image that falls into another minimum does not move the median.
"""

import argparse
from pathlib import Path
from typing import Any

import torch

import kmtorch
from kmtorch import metrics
from kmtorch.study.sets import read_pairs

SWITCHES: list[tuple[str, Any]] = [
    ("seed", 1),  # no heuristic: it shows what chance alone does
    ("search", False),
    ("search.rivals.reweighted", "off"),
    ("search.rivals.compact", "off"),
    ("search.rivals.spectral", "off"),
    ("search.criterion.mimicry_weight", 0),
    ("search.criterion.rim_weight", 0),
    ("search.lead", 0),
    ("search.head_start", 1),
    ("latent.fall", 1),
    ("latent.late_fall", 1),
    ("latent.weight_noise", 0),
    ("latent.threshold_noise", 0),
    ("latent.contrast_power", 0),
    ("latent.memory", 0),
    ("energy.whitening.texture_power", 0),
    ("energy.whitening.residual_power", 0),
    ("energy.whitening.noise_spread", 0),
    ("energy.penalties.leash", "off"),
    ("energy.penalties.ridge", "off"),
    ("kernel.damping", 0),
    ("kernel.family.recycled", 0),
    ("kernel.family.elongation", "off"),
    ("kernel.family.haze", "off"),
    ("kernel.family.softness", 0),
    ("kernel.family.merging", 0),
    ("kernel.halo.doubt", 0),
    ("halo", False),
    ("schedule.border", 0),
    ("schedule.centring.pull", 0),
    ("schedule.centring.lost_light", 1),
    ("prepare.survey.noise.most_excess", 1),
    ("prepare.survey.noise.blocks", "off"),
    ("judge.caution", "off"),
    ("restore.balance.floor_power", 0),
    ("restore.balance.kernel", 0),
    ("restore.balance.width_power", 0),
    ("restore.balance.camera", 0),
    ("restore.balance.camera_width", 0),
    ("last_pass.denoiser", "off"),
    ("last_pass.averaged", 0),
    ("last_pass.late_edge_share", 1),
    ("last_pass.margins", "off"),
]
BATCH = 10


def batches(folder: Path) -> list[tuple[torch.Tensor, torch.Tensor]]:
    by_shape: dict[torch.Size, list[torch.Tensor]] = {}
    for pair in read_pairs(folder):
        both = torch.cat([kmtorch.io.read(path).pixels for path in (pair.blurred, pair.sharp)])
        by_shape.setdefault(both.shape, []).append(both)
    chunks = [chunk for pairs in by_shape.values() for chunk in torch.stack(pairs).split(BATCH)]
    return [(chunk[:, 0], chunk[:, 1]) for chunk in chunks]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", type=Path, nargs="+", help="folders with pairs.csv")
    parser.add_argument("--only", nargs="+", choices=[name for name, _ in SWITCHES], metavar="NAME")
    parser.add_argument("--method", default="mixture")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    sets = [batches(folder) for folder in arguments.sets]

    def scores(settings: dict[str, Any]) -> list[torch.Tensor]:
        def psnr(blurred: torch.Tensor, sharp: torch.Tensor) -> torch.Tensor:
            image = kmtorch.deblur(
                blurred, arguments.method, device=arguments.device, **settings
            ).image
            return metrics.psnr(image.clamp(0, 1), sharp, aligned=True)

        return [torch.cat([psnr(*batch) for batch in chunks]) for chunks in sets]

    base = scores({})
    print("| switch |", " | ".join(folder.name for folder in arguments.sets), "| median | worst |")
    print("| --- " * (len(sets) + 3) + "|")
    print("| none |", " | ".join(f"{score.mean():.2f}" for score in base), "| | |", flush=True)
    for name, value in SWITCHES:
        if not arguments.only or name in arguments.only:
            changes = [off - on for off, on in zip(scores({name: value}), base, strict=True)]
            every = torch.cat(changes)
            cells = [*(change.mean() for change in changes), every.median(), every.min()]
            print(f"| `{name}` {value} |", " | ".join(f"{c:+.2f}" for c in cells), "|", flush=True)


if __name__ == "__main__":
    main()
