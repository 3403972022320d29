"""Speed, memory and scaling, as ratios within one run.

Time is counted in round trips: one irfft2(rfft2(x)) of a 400×400 float32 array, on one thread.
"""

import argparse
import importlib.util
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from counting import count
from matplotlib.figure import Figure
from textbook import textbook
from torch import Tensor

import kmtorch
from kmtorch import metrics, simulate
from kmtorch.config.methods import METHODS
from kmtorch.ops.runtime import pick_device
from kmtorch.study.sets import read_pairs

PARTS = (
    "methods",
    "compiled",
    "textbook",
    "growth",
    "hard",
    "counts",
    "memory",
    "shared",
    "threads",
)
# Runs alone, so that the peak is this work's own.
PEAK = """
import re, sys, time, torch, kmtorch
shape, frames, device = eval(sys.argv[1]), sys.argv[2] == "True", sys.argv[3]
scene = kmtorch.blur(kmtorch.simulate.spacecraft(), kmtorch.simulate.shake_kernels(1)[0])
scene = kmtorch.simulate.add_noise(scene)[: shape[1]]
rows, columns = (torch.arange(side) % 365 for side in shape[2:])
images = scene[:, rows][:, :, columns].repeat(shape[0], 1, 1, 1)
start = time.perf_counter()
(kmtorch.deblur_frames if frames else kmtorch.deblur)(images, device=device)
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
print(time.perf_counter() - start, torch.cuda.max_memory_allocated(device) if "cuda" in device else peak)
"""
PEAK_OF_COMMAND = """
import re, sys, kmtorch.cli
assert kmtorch.cli.main(sys.argv[1:]) == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def table(title: str, header: str, rows: list[list[object]]) -> None:
    cells = [
        [f"{c:,.2f}".removesuffix(".00") if isinstance(c, float) else str(c) for c in r]
        for r in rows
    ]
    lines = [header, " | ".join(["---"] * len(rows[0])), *map(" | ".join, cells)]
    print(f"\n## {title}\n\n" + "\n".join(f"| {line} |" for line in lines), flush=True)


class Benchmark:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.device, self.output, self.repeats = (
            pick_device(arguments.device),
            arguments.output,
            arguments.repeats,
        )
        scene = simulate.spacecraft().expand(10, -1, -1, -1)
        colour = simulate.add_noise(kmtorch.blur(scene, simulate.turbulence_kernels(10, 10)))
        self.colour = colour.clamp(0, 1).to(self.device), scene.to(self.device)
        grey = [images.mean(1, keepdim=True) for images in self.colour]
        if arguments.set:
            pairs = read_pairs(arguments.set)[:10]
            grey = [torch.cat([kmtorch.io.read(p[i]).pixels for p in pairs]) for i in (1, 2)]
        self.blurred, self.sharp = (images.to(self.device) for images in grey)
        self.photographs = arguments.photographs
        self.plane, self.unit = torch.rand(400, 400, device=self.device), float("inf")
        kmtorch.deblur(self.blurred, "fast")

    def seconds(self, call: Callable[[], Any]) -> tuple[float, Any]:
        start = time.perf_counter()
        result = call()
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter() - start, result

    def round_trips(
        self, call: Callable[[], Any], images: int, repeats: int = 0
    ) -> tuple[int, Any]:
        """The best time per image, over the best round trip so far, since readings vary twofold."""

        def trips() -> None:
            for _ in range(100):
                torch.fft.irfft2(torch.fft.rfft2(self.plane))

        runs = [
            (self.seconds(trips)[0], *self.seconds(call)) for _ in range(repeats or self.repeats)
        ]
        unit, best = (min(run[i] for run in runs) for i in (0, 1))
        self.unit = min(self.unit, unit, self.seconds(trips)[0])
        return round(100 * best / self.unit / images), runs[0][2]

    @staticmethod
    def psnr(restored: Tensor, sharp: Tensor) -> float:
        return metrics.psnr(restored.clamp(0, 1), sharp, aligned=True).mean().item()

    def methods(self) -> None:
        calls = {m: partial(lambda m, x: kmtorch.deblur(x, m).image, m) for m in METHODS}
        if importlib.util.find_spec("polyblur"):
            from polyblur import PolyblurDeblurring

            module = PolyblurDeblurring()
            calls["Polyblur"] = lambda x: torch.cat(
                [module(i[None], n_iter=3, alpha=6, beta=1) for i in x]
            )
        rows: list[list[Any]] = []
        for name, call in calls.items():
            repeats = 1 if name[-1].isdigit() else 0
            batch, restored = self.round_trips(
                partial(call, self.blurred), len(self.blurred), repeats
            )
            alone, _ = self.round_trips(partial(call, self.blurred[:1]), 1, repeats)
            rows.append([name, batch, alone, self.psnr(restored, self.sharp)])
        table("Round trips per image", "method | batch of ten | alone | PSNR (dB)", rows)
        figure = Figure(figsize=(6, 3.8), layout="constrained")
        axes = figure.subplots()
        for (name, trips, _, score), marker in zip(rows, "osD^v<>P", strict=False):
            axes.semilogx(trips, score, marker, label=name)
        axes.axhline(
            self.psnr(self.blurred, self.sharp), color="grey", linestyle=":", label="input"
        )
        axes.set(
            xlabel="round trips per image, batch of ten",
            ylabel="PSNR (dB)",
            xmargin=0.15,
            ymargin=0.1,
        )
        figure.legend(loc="outside right upper")
        self.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.output / "quality_against_time.png", dpi=110)

    def compiled(self) -> None:
        rows: list[list[object]] = []
        for images in (self.blurred[:1], self.blurred):
            call = partial(kmtorch.deblur, images, compile=True)
            first = round(self.seconds(call)[0])
            trips, result = self.round_trips(call, len(images))
            plain = self.round_trips(partial(kmtorch.deblur, images), len(images))[0]
            rows.append(
                [
                    len(images),
                    first,
                    trips,
                    plain,
                    self.psnr(result.image, self.sharp[: len(images)]),
                ]
            )
        table(
            "compile=True",
            "batch | first call (s) | round trips per image | without | PSNR (dB)",
            rows,
        )

    def textbook(self) -> None:
        blurred, sharp = (images[:3] for images in self.colour)
        torch.optim.LBFGS([torch.zeros(1)])  # the first optimiser pays for imports
        calls = {
            "textbook": lambda: torch.stack([textbook(image)[0] for image in blurred]),
            "paper": lambda: kmtorch.deblur(blurred, "paper").image,
        }
        timed = {name: self.round_trips(call, len(blurred), 1) for name, call in calls.items()}
        rows = [[name, trips, self.psnr(images, sharp)] for name, (trips, images) in timed.items()]
        table("The paper's method on 365×365 RGB", "form | round trips | PSNR (dB)", rows)

    def growth(self) -> None:
        one = self.blurred[:1]
        cases = [
            (f"{n} × the pixels", one.repeat(1, 1, s, s), 31) for s, n in ((1, 1), (2, 4), (4, 16))
        ]
        cases += [(f"batch of {n}", one.repeat(n, 1, 1, 1), 31) for n in (3, 10, 20)]
        cases += [(f"kernel size {size}", one, size) for size in (15, 63, 95)]
        rows: list[list[object]] = [
            [name, self.round_trips(partial(kmtorch.deblur, x, kernel_size=size), len(x), 1)[0]]
            for name, x, size in cases
        ]
        table("Growth of the default's time", "case | round trips per image", rows)

    def hard(self) -> None:
        """Different photographs, which differ in what they need."""
        if self.photographs:
            images = [kmtorch.io.read(pair[1]).pixels for pair in read_pairs(self.photographs)]
            shape = statistics.mode(image.shape for image in images)
            batch = torch.cat([image for image in images if image.shape == shape][:16])
        else:
            sharp = torch.stack(
                [simulate.dead_leaves(320, seed).mean(0, True) for seed in range(16)]
            )
            batch = simulate.add_noise(kmtorch.blur(sharp, simulate.shake_kernels(16)))
        call = partial(kmtorch.deblur, batch.to(self.device))
        row: list[object] = [len(batch), self.round_trips(call, len(batch))[0], *count(call)]
        header = "batch | round trips per image | operations | host synchronisations"
        table("The default on photographs", header, [row])

    def counts(self) -> None:
        rows: list[list[object]] = [
            [method, n, *count(partial(kmtorch.deblur, self.blurred[:n], method))]
            for method in ("mixture", "fast", "paper")
            for n in (2, 10)
        ]
        layer = kmtorch.nn.BlindDeblur(method="fast").to(self.device)
        rows.append(["the fast layer", 2, *count(partial(layer, self.blurred[:2]))])
        seeing = kmtorch.render(torch.linspace(1.3, 2.3, 8)[:, None, None], 15, "simple")
        skies = kmtorch.blur(torch.stack([simulate.star_field(256, n) for n in range(8)]), seeing)
        skies = simulate.add_noise(skies, photons=2e5, read_noise=2e-4).to(self.device)
        for n in (1, 8):
            rows.append(
                ["star fields", n, *count(partial(kmtorch.deblur, skies[:n], prior="stars"))]
            )
        for n in (4, 64):
            drawn = {"kind": "shake", "strengths": [7], "frames": n, "size": 64, "grey": True}
            with tempfile.TemporaryDirectory() as folder:
                spec = {"methods": ["mixture"], "simulate": {"shake": drawn}}
                sweep = partial(kmtorch.sweep, spec, folder, device=self.device)
                rows.append(["a sweep", n, *count(sweep)])
        table("Counts per call", "call | batch | operations | host synchronisations", rows)

    def memory(self) -> None:
        cases = {
            "ten grey 365×365": ((10, 1, 365, 365), False),
            "RGB, 2.5 megapixels": ((1, 3, 1300, 1923), False),
            "RGB, 25 megapixels": ((1, 3, 4100, 6098), False),
            "burst of 100 RGB 365×365": ((100, 3, 365, 365), True),
        }
        rows: list[list[object]] = []
        for name, (shape, frames) in cases.items():
            command = [sys.executable, "-c", PEAK, str(shape), str(frames), str(self.device)]
            seconds, peak = map(float, subprocess.check_output(command).split())
            rows.append([name, round(seconds, 1), peak / 2**30])
        table("Peak memory, on all threads (Linux)", "input | seconds | GiB", rows)

    def shared(self) -> None:
        rows: list[list[object]] = []
        scenes = torch.stack([simulate.dead_leaves(128, seed).mean(0, True) for seed in range(12)])
        blurred = simulate.add_noise(kmtorch.blur(scenes, simulate.defocus_kernels(1, 2.5)[0]))
        for shared in (False, True):
            call = partial(kmtorch.deblur, blurred.to(self.device), shared=shared)
            rows.append([shared, self.round_trips(call, len(blurred))[0]])
        table("Twelve images through one blur", "shared | round trips per image", rows)
        rows = []
        with tempfile.TemporaryDirectory() as folder:
            for files in (100, 1000):
                for n in range(files):
                    kmtorch.io.write(
                        Path(folder, f"in{files}", f"{n}.png"),
                        simulate.add_noise(blurred[n % 12], seed=n),
                    )
                flags = [
                    f"in{files}",
                    "-o",
                    f"out{files}",
                    "--shared",
                    "--device",
                    str(self.device),
                ]
                command = [sys.executable, "-c", PEAK_OF_COMMAND, "deblur", "-q", *flags]
                rows.append([files, int(subprocess.check_output(command, cwd=folder)) / 2**20])
        table("Peak memory with --shared (Linux)", "files | GiB", rows)

    def threads(self) -> None:
        rows: list[list[Any]] = []
        with tempfile.TemporaryDirectory() as folder:
            for index in range(80):
                kmtorch.io.write(
                    Path(folder, "in", f"{index}.png"), self.blurred[index % len(self.blurred)]
                )
            for threads in ("1", "2"):
                command = [
                    sys.executable,
                    "-m",
                    "kmtorch",
                    "deblur",
                    "in",
                    "-o",
                    threads,
                    "--device",
                    str(self.device),
                ]
                environment = os.environ | {"OMP_NUM_THREADS": threads, "MKL_NUM_THREADS": threads}
                run = partial(
                    subprocess.run,
                    command,
                    cwd=folder,
                    env=environment,
                    check=True,
                    capture_output=True,
                )
                rows.append([threads, 80 / self.seconds(run)[0]])
        rows = [[*row, row[1] / rows[0][1]] for row in rows]
        table("A folder of 80 images, start-up included", "threads | images a second | ratio", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--set", type=Path, help="its first ten images; by default simulated ones")
    parser.add_argument("--photographs", type=Path, help="a set, for the part `hard`")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/benchmark"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    benchmark = Benchmark(arguments)
    for part in arguments.only:
        getattr(benchmark, part)()
    print(f"\nThe best round trip took {10 * benchmark.unit:.2f} ms.")


if __name__ == "__main__":
    main()
