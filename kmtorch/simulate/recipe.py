"""What a simulated set is made of."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from kmtorch.config import checks, limits

# Each kind's label in file names, and its default strengths.
KINDS = {
    "turbulence": ("dr", (10.0, 20.0)),
    "shake": ("shake", (15.0,)),
    "defocus": ("defocus", (4.0,)),
}
VARYING = ("roll", "lens", "tilt")
KINDS |= {kind: (kind, (15.0,)) for kind in VARYING}


@dataclass(frozen=True)
class Recipe:
    kind: str = "turbulence"
    strengths: tuple[float, ...] = ()
    frames: int = 100
    photons: float = 1e4  # 0 for no photon noise
    read_noise: float = 0.004
    size: int = 365
    grey: bool = False
    seed: int = 0

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> Recipe:
        for name in options:
            checks.choice("simulation option", name, (item.name for item in fields(cls)))
        recipe = cls(**{name: value for name, value in options.items() if value is not None})
        checks.choice("kind", recipe.kind, KINDS)
        checks.flag("grey", recipe.grey)
        checks.whole("frames", recipe.frames, 1, limits.FRAMES)
        checks.whole("size", recipe.size, 16, limits.SCENE_SIZE)
        checks.whole("seed", recipe.seed, 0)
        for name in ("photons", "read_noise"):
            checks.number(name, getattr(recipe, name), 0)
        given: Any = recipe.strengths
        listed = given if isinstance(given, list | tuple) else [given]
        strengths = dict.fromkeys(
            checks.number("strengths", value, 0, limits.BLUR_STRENGTH) for value in listed
        )
        return replace(recipe, strengths=tuple(strengths) or KINDS[recipe.kind][1])
