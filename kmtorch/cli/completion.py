"""`kmtorch completion`."""

from argparse import Namespace
from pathlib import Path

import shtab

from kmtorch.cli import flags


def run(arguments: Namespace) -> int:
    parser, commands = flags.build(full=True)
    for action in (action for command in commands.values() for action in command._actions):
        action.choices = getattr(action, "offered", None) or action.choices
        if action.type is Path:
            action.complete = shtab.FILE  # type: ignore[attr-defined]
    print(shtab.complete(parser, arguments.shell))
    return 0
