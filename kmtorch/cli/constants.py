"""`kmtorch constants`."""

from argparse import Namespace

from kmtorch import parts
from kmtorch.cli import console
from kmtorch.config.constants import OFF


def _spelt(value: object) -> str:
    """Return the value as a flag takes it."""
    if isinstance(value, tuple):
        return ",".join(map(str, value))
    return OFF if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def run(arguments: Namespace) -> int:
    console.check_settings(arguments.method, arguments.settings)
    for name, value in parts.constants(arguments.method, **arguments.settings).items():
        print(name, _spelt(value))
    return 0
