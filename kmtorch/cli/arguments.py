"""The commands' arguments, and every check that needs no torch."""

import argparse
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from kmtorch import __version__, checks
from kmtorch.formats import DEPTHS, MAX_PIXELS, SUFFIXES
from kmtorch.settings import METHOD_NAMES, SETTINGS, best_count, check_device, checked, is_non_blind

Parser = argparse.ArgumentParser


class UsageError(ValueError):
    """Wrong usage, found before any work."""


@contextmanager
def usage() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise UsageError(str(error)) from error


def _literal(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _constant(text: str) -> Any:
    if "," in text:
        return [_literal(item) for item in text.split(",") if item]
    return {"true": True, "false": False}.get(text.lower(), _literal(text))


def _dotted(words: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    """The words without the flags --part.constant, and those flags' values."""
    rest, found, stream = [], {}, iter(words)
    for word in stream:
        if word == "--":
            rest += [word, *stream]
        elif match := re.fullmatch(r"--([\w-]+\.[\w.-]+)(?:=(.*))?", word):
            value = next(stream, "--") if match[2] is None else match[2]
            if value.startswith("--"):
                raise UsageError(f"--{match[1]} needs a value")
            found[match[1].replace("-", "_")] = _constant(value)
        else:
            rest.append(word)
    return rest, found


def _add_settings(parser: Parser) -> None:
    group = parser.add_argument_group(
        "settings",
        "Each defaults to the method's own value. Any constant that `kmtorch constants` lists "
        "is a flag too, as in --latent.fall 0.2.",
    )
    for name, (check, text) in SETTINGS.items():
        flag = "--" + name.replace("_", "-")
        if check is checks.flag:
            group.add_argument(flag, action=argparse.BooleanOptionalAction, help=text)
        else:
            group.add_argument(flag, type=_literal, metavar="X", help=text)


def _add_output(parser: Parser, text: str, default: str | None = None) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=not default, default=default, help=text
    )


def _deblur(parser: Parser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="an image file, or a folder of them")
    _add_output(parser, "a folder, or a file name for one result")
    add("--method", default="mixture", help=", ".join(METHOD_NAMES))
    add(
        "--frames", action="store_true", help="the inputs, a file's pages or a video show one scene"
    )
    add("--best", type=_literal, metavar="N|P%", help="with --frames, use only the sharpest")
    add(
        "--kernel",
        type=Path,
        help="a known kernel: .npy, an image, FITS, or a mixture's or field's .json",
    )
    add("--save-kernel", action="store_true", help="also write the kernel: array, picture, JSON")
    add("--compare", action="store_true", help="also write a before / after picture")
    add("--format", choices=[s[1:] for s in SUFFIXES], metavar="SUFFIX", help="such as png or tif")
    add("--depth", choices=DEPTHS, help="by default the input's")
    add("--overwrite", action="store_true", help="replace existing results")
    add("--batch-size", type=int, metavar="N", help="images at once; by default set by their size")
    add("--max-pixels", type=int, default=MAX_PIXELS, metavar="N", help="refuse larger files")
    _add_settings(parser)


def _simulate(parser: Parser) -> None:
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


def _evaluate(parser: Parser) -> None:
    add = parser.add_argument
    add("set", type=Path, metavar="SET_DIR", help="a folder with pairs.csv")
    add("--method", action="append", help=f"repeat it to compare: {', '.join(METHOD_NAMES)}")
    add("-o", "--output", type=Path, help="a CSV file for every image's scores")
    add("--overwrite", action="store_true", help="replace that file")
    add("--no-error-ratio", action="store_true", help="skip its two extra deconvolutions")
    _add_settings(parser)


def _sweep(parser: Parser) -> None:
    add = parser.add_argument
    add("spec", type=Path, metavar="SPEC.toml")
    _add_output(parser, "the folder for results; a sweep there is continued")
    add("--set", type=Path, action="append", dest="sets", help="use this set and not the spec's")
    add("--scheduler", metavar="ADDRESS", help="of dask.distributed; by default run here")
    add("--retry-failed", action="store_true", help="run recorded failures again")


def _constants(parser: Parser) -> None:
    parser.add_argument("--method", default="mixture", help=", ".join(METHOD_NAMES))
    _add_settings(parser)


def _demo(parser: Parser) -> None:
    _add_output(parser, "the folder for the picture", "kmtorch-demo")


def build_parser() -> Parser:
    parser = Parser(prog="kmtorch", description="Blind image deblurring.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"kmtorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, text, fill in (
        ("demo", "draw a spacecraft, blur it and restore it", _demo),
        ("deblur", "restore images", _deblur),
        ("simulate", "make a set of blurred images with their truth", _simulate),
        ("evaluate", "score methods on a set", _evaluate),
        ("sweep", "run a grid of experiments and write a report", _sweep),
        ("constants", "list a method's parts and constants by their dotted names", _constants),
    ):
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if name not in ("simulate", "constants"):
            command.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
        fill(command)
    return parser


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    words = list(sys.argv[1:] if argv is None else argv)
    configurable = bool(words) and words[0] in ("deblur", "evaluate", "constants")
    words, dotted = _dotted(words) if configurable else (words, {})
    arguments = build_parser().parse_args(words)
    given = vars(arguments)
    with usage():
        check_device("--device", given.get("device", "auto"))
        if not configurable:
            return arguments
        settings = {name: given[name] for name in SETTINGS if given[name] is not None} | dotted
        checked(settings)
        methods = arguments.method or ["mixture"]
        for method in [methods] if isinstance(methods, str) else methods:
            checks.choice("method", method, METHOD_NAMES)
        for name in ("batch_size", "max_pixels"):
            if given.get(name) is not None:
                checks.whole("--" + name.replace("_", "-"), given[name], 1)
        if given.get("best") is not None:
            best_count("--best", arguments.best)
            if not arguments.frames:
                raise ValueError("--best chooses among frames, so it needs --frames")
        if given.get("kernel"):
            blind = [name for name in settings if not is_non_blind(name)]
            blind += [name for name in ("frames", "save_kernel") if given[name]]
            for name in blind + ["method"] * (arguments.method != "mixture"):
                raise ValueError(f"--{name.replace('_', '-')} has no use with a known --kernel")
    arguments.settings = settings
    return arguments
