"""The dotted names in specs that were written for releases 0.2.0 and 0.3.0.

A stored spec keeps opening. A constant that lives on under another name still acts there, and one
that is gone is named in a warning.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

# From the start of an old name to what has taken its place, or to None.
_FORMER = json.loads(Path(__file__).with_name("former_names.json").read_bytes())
# In 0.2.0 these were parts, which `true` left as they were.
_WERE_PARTS = "schedule.starts", "judge.rim"


def _current(name: str) -> str | None:
    starts = [old for old in _FORMER if f"{name}.".startswith(f"{old}.")]
    if not starts:
        return name
    new = _FORMER[old := max(starts, key=len)]
    return new and new + name.removeprefix(old)


def migrated(settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the settings under today's names, and a message for each that no longer exists."""
    kept, gone = {}, {}
    for name, value in settings.items():
        if (new := _current(name)) is None:
            gone[name] = f"{name} is ignored: this release no longer has it"
        elif not (name in _WERE_PARTS and value is True):
            kept[new] = value
    return kept, gone
