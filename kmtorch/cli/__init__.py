"""The command line. Nothing heavy is imported until the arguments are known to be good."""

import logging
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from io import TextIOWrapper

from kmtorch.cli.arguments import UsageError, parse
from kmtorch.config.settings import IgnoredSettingWarning

INTERRUPTED = 130


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    print(f"kmtorch: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return 0, or 1 for a failure, 2 for wrong usage, 130 if interrupted."""
    if isinstance(sys.stdout, TextIOWrapper):  # names and λ must not crash an ASCII terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        arguments = parse(argv)
        # The decoders' own complaints would repeat our one line per file.
        for library in ("tifffile", "imagecodecs"):
            logging.getLogger(library).setLevel(logging.CRITICAL)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL|astropy|matplotlib|kmtorch.study.report$")
            warnings.simplefilter("ignore", IgnoredSettingWarning)  # each command says those once
            warnings.showwarning = _show_warning
            return import_module(f"kmtorch.cli.{arguments.command}").run(arguments)
    except KeyboardInterrupt:
        print("kmtorch: interrupted; run the same command again to continue", file=sys.stderr)
        return INTERRUPTED
    except (ValueError, OSError) as error:
        named = isinstance(error, OSError) and error.filename
        text = f"{error.filename}: {error.strerror}" if named else error  # type: ignore[union-attr]
        print(f"kmtorch: {text}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
