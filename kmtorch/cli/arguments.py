"""From the words of a command to its arguments, with every check that needs no torch."""

import argparse
import difflib
import itertools
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from kmtorch.cli import flags
from kmtorch.config import checks
from kmtorch.config.settings import (
    METHOD_NAMES,
    SETTINGS,
    best_count,
    check_device,
    checked,
    is_non_blind,
)
from kmtorch.io.formats import check_bayer


class UsageError(ValueError):
    """Wrong usage, found before any work."""


def as_flags(message: str) -> str:
    """Return a message of the library with its settings spelt as this program's flags."""
    message = message.replace("turn keep_sharp off", "use --no-keep-sharp")
    message = message.replace("turn varying on", "use --varying")
    message = message.replace("turn per_channel on", "use --per-channel")
    names = "|".join(name for name in SETTINGS if "_" in name)
    whole = rf"(?<![\w./\\'-])({names})(?![\w/\\²]|\.\w)"
    return re.sub(whole, lambda match: "--" + match[0].replace("_", "-"), message)


@contextmanager
def usage() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise UsageError(as_flags(str(error))) from error


def constant(text: str) -> Any:
    if "," in text:
        return [flags.literal(item) for item in text.split(",") if item]
    return {"true": True, "false": False}.get(text.lower(), flags.literal(text))


def _dotted(words: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    """Return the words without the flags --part.constant, and those flags' values."""
    rest, found, stream = [], {}, iter(words)
    for word in stream:
        if word == "--":
            rest += [word, *stream]
        elif match := re.fullmatch(r"--([\w-]+\.[\w.-]+)(?:=(.*))?", word):
            value = next(stream, "--") if match[2] is None else match[2]
            if value.startswith("--"):
                raise UsageError(f"--{match[1]} needs a value")
            found[match[1].replace("-", "_")] = constant(value)
        else:
            rest.append(word)
    return rest, found


def _check_spelling(words: Sequence[str], commands: dict[str, flags.Parser]) -> None:
    """Refuse a misspelt flag. argparse would name the flag that the typo left missing instead."""
    if not words or words[0].startswith("-"):
        return
    if words[0] not in commands:
        raise UsageError(f"unknown command {words[0]!r}; {checks.suggest(words[0], commands)}")
    known = commands[words[0]]._option_string_actions
    for word in itertools.takewhile(lambda word: word != "--", words[1:]):
        if word.startswith("--") and (flag := word.partition("=")[0]) not in known:
            longer = [name for name in known if name.startswith(flag)]
            near = longer or difflib.get_close_matches(flag.lower(), known, 1)
            hint = f"did you mean {near[0]}?" if near else f"see kmtorch {words[0]} --help"
            raise UsageError(f"unknown flag {flag}; {hint}")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    words = list(sys.argv[1:] if argv is None else argv)
    configurable = bool(words) and words[0] in flags.CONFIGURABLE
    words, dotted = _dotted(words) if configurable else (words, {})
    parser, commands = flags.build(full="--help-all" in words)
    _check_spelling(words, commands)
    arguments = parser.parse_args(words)
    given = vars(arguments)
    with usage():
        if "scheduler" in given:
            arguments.device = ",".join(arguments.device or ["auto"]).split(",")
        for device in arguments.device if "scheduler" in given else [given.get("device", "auto")]:
            check_device("--device", device)
        if not configurable:
            return arguments
        settings = {name: given[name] for name in SETTINGS if given.get(name) is not None} | dotted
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
        if given.get("bayer") is not None:
            check_bayer("--bayer", arguments.bayer)
        if arguments.command == "deblur" and arguments.overwrite and not arguments.output:
            raise ValueError("--overwrite needs -o, since without it nothing is replaced")
        if given.get("invert_mask") and not arguments.mask:
            raise ValueError("--invert-mask needs --mask")
        if given.get("shared") and arguments.frames:
            raise ValueError("--shared is for many scenes and --frames for one, so give only one")
        if given.get("kernel"):
            blind = [name for name in settings if not is_non_blind(name)]
            blind += [
                name for name in ("frames", "shared", "save_kernel", "explain") if given[name]
            ]
            for name in blind + ["method"] * (arguments.method != "mixture"):
                raise ValueError(f"--{name.replace('_', '-')} has no use with a known --kernel")
    arguments.settings = settings
    return arguments
