"""`kmtorch completion`."""

from argparse import Namespace
from pathlib import Path

from kmtorch.cli import flags
from kmtorch.cli.arguments import usage
from kmtorch.config import checks
from kmtorch.libraries import needed


def run(arguments: Namespace) -> int:
    shtab = needed("shtab", "completion")
    with usage():
        checks.choice("the shell", arguments.shell, shtab.SUPPORTED_SHELLS)
    parser, commands = flags.build(full=True)
    for action in (action for command in commands.values() for action in command._actions):
        action.choices = getattr(action, "offered", None) or action.choices
        if action.type is Path:
            action.complete = shtab.FILE  # type: ignore[attr-defined]
    print(shtab.complete(parser, arguments.shell))
    return 0
