"""Libraries that only some files or commands need, so that all else runs without them."""

import threading
from importlib import import_module
from typing import Any

_EXTRAS = {"astropy": "fits", "av": "video", "distributed": "cluster"}
# numpy parses an array's header with `ast`, which in Python 3.11 fails if two threads use it at once.
NPY_LOCK = threading.Lock()


class MissingLibrary(ValueError, ImportError):
    """A library is not installed."""


def needed(module: str, purpose: str) -> Any:
    """Import `module`, or say that `purpose` needs it and how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        name = module.partition(".")[0]
        extra = f', or "kmtorch[{_EXTRAS[name]}]"' if name in _EXTRAS else ""
        raise MissingLibrary(f"{purpose} needs {name}: pip install {name}{extra}") from error
