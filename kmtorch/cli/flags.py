"""The commands, their flags and their help."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from kmtorch import __version__
from kmtorch.config import checks, limits
from kmtorch.config.settings import METHOD_NAMES, SETTINGS
from kmtorch.io.formats import DEPTHS, PATTERNS, SUFFIXES

Parser = argparse.ArgumentParser
EXAMPLES = """\
examples:
  kmtorch deblur shaken.jpg -o sharp.jpg --compare
  kmtorch deblur frames/ -o restored/ --log run.csv
  kmtorch deblur moon.ser -o moon.png --frames --best 25%
  kmtorch deblur m31.fits -o m31_sharp.fits --kernel psf.fits --depth float32"""
# The settings that the short help shows.
_COMMON = {
    "kernel_size": (
        "N|auto",
        "the blur's largest extent in pixels: odd (default: 31, or more if the blur needs it)",
    ),
    "smoothing": ("X", "over 1 for less noise, under 1 for more detail (default: 1)"),
    "varying": (None, "let the blur change across the image"),
    "per_channel": (None, "a kernel for each channel, against colour fringes"),
    "compile": (None, "minutes of start-up, for a faster long run"),
    "linear": (None, "deblur sRGB values in linear light (default: if the tags say sRGB)"),
    "keep_sharp": (None, "leave sharp and doubtful images alone (default: on)"),
}


def literal(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _completed(action: argparse.Action, *words: str) -> None:
    """Let the shell offer these words. They are checked later, with a hint for a wrong one."""
    action.offered = words  # type: ignore[attr-defined]


def _add_settings(parser: Parser, full: bool, common: Any = None) -> None:
    group = parser.add_argument_group(
        "research settings",
        "Each defaults to the method's own value. Any constant that `kmtorch constants`\n"
        "lists is a flag too, as in --latent.fall 0.2."
        if full
        else "--help-all lists them: priors, weights, the kernel's model and its optimiser.",
    )
    for name, (check, text, _, choices) in SETTINGS.items():
        if f"--{name}" in parser._option_string_actions:  # the command has its own meaning for it
            continue
        shown, flag, metavar = common and name in _COMMON, "--" + name.replace("_", "-"), "X"
        if shown:
            metavar, text = _COMMON[name][0] or metavar, _COMMON[name][1]
        add = (common if shown else group).add_argument
        text = text if shown or full else argparse.SUPPRESS
        if check is checks.flag or name in ("linear", "capture"):  # left out, that is "auto"
            add(flag, action=argparse.BooleanOptionalAction, help=text)
        else:
            _completed(add(flag, type=literal, metavar=metavar, help=text), *choices)


def _add_method(parser: Any, text: str = "{} (default: mixture)", **options: Any) -> None:
    names = ", ".join(METHOD_NAMES)
    action = parser.add_argument("--method", metavar="NAME", help=text.format(names), **options)
    _completed(action, *METHOD_NAMES)


def _add_device(parser: Any) -> None:
    text = "auto, cpu, cuda, cuda:N or mps (default: auto)"
    action = parser.add_argument("--device", default="auto", metavar="NAME", help=text)
    _completed(action, "auto", "cpu", "cuda", "mps")


def _add_output(parser: Any, text: str, default: str | None = None) -> None:
    options = {"required": not default, "default": default, "metavar": "PATH"}
    parser.add_argument("-o", "--output", type=Path, help=text, **options)


def _add_reading(parser: Any, rare: Callable[[str], str]) -> None:
    add = parser.add_argument
    add("--mask", type=Path, metavar="FILE", help="leave out the pixels where this image is 0")
    add("--invert-mask", action="store_true", help=rare("leave out those where it is not 0"))
    text = rare("of a TIFF, FITS or .npy stack, such as TYX or TCYX")
    add("--axes", metavar="LETTERS", help=text)
    text = f"grey pixels are this mosaic: {', '.join(PATTERNS)} or none"
    _completed(add("--bayer", metavar="PATTERN", help=text), *PATTERNS, "none")
    text = rare(f"refuse larger files (default: {limits.PIXELS:,})")
    add("--max-pixels", type=int, default=limits.PIXELS, metavar="N", help=text)


def _calibrate(parser: Parser, full: bool) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="a file, a folder or a wildcard")
    text = "a file for the PSF: .json with its figures, TIFF, FITS or .npy; it may be repeated"
    add("-o", "--output", type=Path, action="append", default=[], metavar="FILE", help=text)
    add("--plot", type=Path, metavar="FILE", help="draw the PSF and the MTF: .png, .pdf or .svg")
    add("--overwrite", action="store_true", help="replace those files")
    _add_reading(parser, str)
    _add_method(parser, "mixture or fast (default: mixture)", default="mixture")
    _add_device(parser)
    _add_settings(parser, full)
    parser.set_defaults(frames=False, kernel=None, batch_size=None)


def _deblur(parser: Parser, full: bool) -> None:
    def rare(text: str) -> str:
        return text if full else argparse.SUPPRESS

    parser.usage, parser.epilog = "kmtorch deblur INPUT... [-o PATH] [options]", EXAMPLES
    files, blur, run = map(parser.add_argument_group, ("files", "the blur", "the run"))
    add = files.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="a file, a folder or a wildcard")
    where = "a folder or a file name (default: NAME_deblurred)"
    files.add_argument("-o", "--output", type=Path, help=where)
    suffixes = [suffix[1:] for suffix in SUFFIXES]
    add("--format", choices=suffixes, metavar="SUFFIX", help="such as tif (default: the input's)")
    add(
        "--depth",
        choices=DEPTHS,
        metavar="TYPE",
        help=f"{', '.join(DEPTHS)} (default: the input's)",
    )
    _add_reading(files, rare)
    add("--save-kernel", action="store_true", help="also write the kernel: array, picture, JSON")
    add("--compare", action="store_true", help="also write a before / after picture")
    add("--overwrite", action="store_true", help="replace existing results")
    add = blur.add_argument
    _add_method(blur, default="mixture")
    add("--kernel", type=Path, metavar="FILE", help="a known one: .npy, an image, FITS or .json")
    add("--shared", action="store_true", help="the inputs have one blur: fit it to all of them")
    add("--frames", action="store_true", help="the inputs, pages or video show one scene")
    add("--best", type=literal, metavar="N|P%", help="with --frames, use only the sharpest")
    add = run.add_argument
    add("--log", type=Path, metavar="FILE", help="a row for each image: .csv or .jsonl")
    add("--explain", action="store_true", help="print what was observed, tried and chosen")
    add(
        "-q",
        "--quiet",
        action="store_true",
        help="print only failures, and settings that have no effect",
    )
    _add_device(run)
    add(
        "--batch-size",
        type=int,
        metavar="N",
        help=rare("images at once (default: by the free memory)"),
    )
    _add_settings(parser, full, blur)


def _simulate(parser: Parser, full: bool) -> None:
    add = parser.add_argument
    add("images", nargs="*", type=Path, metavar="IMAGE", help="sharp; by default a spacecraft")
    _add_output(parser, "the set's folder")
    add(
        "--kind",
        choices=("turbulence", "shake", "defocus", "roll", "lens", "tilt"),
        help="by default turbulence; the last three vary across the image",
    )
    add("--strengths", type=float, nargs="+", help="D/r0 (10 20), radius (4), or else length (15)")
    add("--frames", type=int, help="per image and strength (100)")
    add("--photons", type=float, help="at full scale (10000); 0 for no photon noise")
    add("--read-noise", type=float, help="of full scale (0.004)")
    add("--size", type=int, help="of the spacecraft scene (365)")
    add("--grey", action="store_true", help="one channel")
    add("--seed", type=int)
    add("--overwrite", action="store_true", help="replace an existing set")


def _evaluate(parser: Parser, full: bool) -> None:
    add = parser.add_argument
    add("set", type=Path, metavar="SET_DIR", help="a folder with pairs.csv")
    _add_method(parser, "repeat it to compare: {}", action="append")
    _add_device(parser)
    add("-o", "--output", type=Path, help="a CSV file for every image's scores")
    add("--overwrite", action="store_true", help="replace that file")
    add("--no-error-ratio", action="store_true", help="skip its two extra deconvolutions")
    _add_settings(parser, full)


def _sweep(parser: Parser, full: bool) -> None:
    add = parser.add_argument
    add("spec", type=Path, metavar="SPEC.toml")
    _add_output(parser, "the folder for results; a sweep there is continued")
    add("--set", type=Path, action="append", dest="sets", help="use this set and not the spec's")
    text = "solve only this row of results.csv again, from 0, and show its trace and pictures"
    add("--replay", type=int, metavar="ROW", help=text)
    _add_running(parser)


def _add_running(parser: Parser) -> None:
    add = parser.add_argument
    add("--scheduler", metavar="ADDRESS", help="of dask.distributed; by default run here")
    add("--batch-size", type=int, metavar="N", help="cases at once (default: by the free memory)")
    add("--retry-failed", action="store_true", help="run recorded failures again")
    text = "auto, cpu, cuda, cuda:N or mps; several, as in cuda:0,cuda:1, get a worker each"
    _completed(
        add("--device", action="append", metavar="NAME", help=text), "auto", "cpu", "cuda", "mps"
    )


def _benchmark(parser: Parser, full: bool) -> None:
    add = parser.add_argument
    _add_output(parser, "the folder for the cases and results; a run there is continued")
    length = parser.add_mutually_exclusive_group().add_argument
    length("--quick", action="store_true", help="only the first cases, for about a minute")
    length("--cases", type=int, metavar="N", help="how many to draw (default: 1000)")
    add("--scenes", type=Path, metavar="FOLDER", help="sharp images, in place of the drawn scenes")
    text = "of the cases (default: 0); the solver's own is --schedule.seed"
    add("--seed", type=int, default=0, dest="case_seed", metavar="N", help=text)
    text = "fit constants on the one, and report on the other (default: judge)"
    add("--part", choices=("judge", "fit"), default="judge", help=text)
    add("--against", type=Path, metavar="FOLDER", help="an earlier run, to compare case by case")
    _add_method(parser, default="mixture")
    _add_running(parser)
    _add_settings(parser, full)


def _constants(parser: Parser, full: bool) -> None:
    _add_method(parser, default="mixture")
    _add_settings(parser, full)


def _demo(parser: Parser, full: bool) -> None:
    _add_output(parser, "the folder for the pictures", "kmtorch-demo")
    _add_device(parser)


def _doctor(parser: Parser, full: bool) -> None:
    _add_device(parser)
    parts, text = ("checks", "speed", "compiled"), "run only these parts of the report"
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help=text)


def _completion(parser: Parser, full: bool) -> None:
    parser.add_argument("shell", help="such as bash, zsh or tcsh")
    parser.epilog = 'for bash, add to ~/.bashrc:\n  eval "$(kmtorch completion bash)"'


COMMANDS = {
    "demo": ("draw three scenes, blur them and restore them", _demo),
    "deblur": ("restore images", _deblur),
    "calibrate": ("measure the one PSF of many images", _calibrate),
    "simulate": ("make a set of blurred images with their truth", _simulate),
    "evaluate": ("score methods on a set", _evaluate),
    "sweep": ("run a grid of experiments and write a report", _sweep),
    "benchmark": ("score a method on a wide range of drawn cases", _benchmark),
    "constants": ("list a method's parts and constants by their dotted names", _constants),
    "doctor": ("check a device against the CPU, and measure its speed", _doctor),
    "completion": ("print a script that completes commands in a shell", _completion),
}
CONFIGURABLE = ("deblur", "calibrate", "evaluate", "benchmark", "constants")


def build(full: bool) -> tuple[Parser, dict[str, Parser]]:
    """Return the program's parser and each command's. With `full`, their help hides nothing."""
    parser = Parser(prog="kmtorch", description="Blind image deblurring.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"kmtorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (text, fill) in COMMANDS.items():
        layout = argparse.RawDescriptionHelpFormatter
        command = commands.add_parser(
            name, help=text, description=text, allow_abbrev=False, formatter_class=layout
        )
        if name in CONFIGURABLE:
            command.add_argument("--help-all", action="help", help="show every option and exit")
        fill(command, full)
    return parser, dict(commands.choices)
