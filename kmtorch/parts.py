"""For those who change the solver: the classes to subclass, and a method's constants.

These names keep working in later releases. The built-in parts and their constants may not.
"""

from typing import Any

from kmtorch.config import constants as _constants
from kmtorch.config import registry
from kmtorch.config.configure import configure, warn
from kmtorch.estimate.candidate import Candidate, SearchProblem
from kmtorch.kernels.family import Family
from kmtorch.kernels.gaussians import Gaussians
from kmtorch.kernels.penalties import Penalty
from kmtorch.priors.problem import Prior
from kmtorch.restore.data import DataTerm
from kmtorch.restore.problem import Deconvolution, LastPass
from kmtorch.select.score import Ranking, Score

__all__ = [
    "Candidate",
    "DataTerm",
    "Deconvolution",
    "Family",
    "Gaussians",
    "LastPass",
    "Penalty",
    "Ranking",
    "Score",
    "SearchProblem",
    "constants",
    "register",
]

_TABLES = {
    Family: registry.FAMILIES,
    Penalty: registry.PENALTIES,
    Prior: registry.PRIORS,
    LastPass: registry.LAST_PASSES,
}


def register(name: str, kind: type) -> None:
    """Let a name stand for a part of your own, wherever a setting takes a name.

    Args:
        name: Letters, digits and underscores.
        kind: A subclass of `Family`, `Penalty`, `Prior` or `LastPass`, which is made without
            arguments.

    Raises:
        TypeError: If `kind` is no such class.
        ValueError: If the name is not valid, or is that of a built-in part.

    Examples:
        >>> class Mean(kmtorch.parts.LastPass):
        ...     def __call__(self, problem):
        ...         return problem.frames.mean(1)
        >>> kmtorch.parts.register("mean_of_frames", Mean)
    """
    tables = [t for base, t in _TABLES.items() if isinstance(kind, type) and issubclass(kind, base)]
    if not tables:
        raise TypeError(
            f"kind must be a subclass of Family, Penalty, Prior or LastPass, got {kind!r}"
        )
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError(f"name must be made of letters, digits and underscores, got {name!r}")
    if name == "auto" or isinstance(tables[0].get(name), str):
        raise ValueError(f"{name!r} is the name of a built-in part; choose another")
    tables[0][name] = kind


def constants(method: str = "mixture", **settings: Any) -> dict[str, Any]:
    """List the constants of a method, by their dotted names.

    Args:
        method: As in `deblur`.
        **settings: As in `deblur`. They decide which parts the method has.

    Returns:
        Each name with its value. A part's value is the name of its class, or None if it is off.

    Raises:
        ValueError: For an unknown method, or a setting with a wrong value.

    Examples:
        >>> kmtorch.parts.constants("paper")["latent.decay"]
        1.1
    """
    chosen, _, ignored = configure(method, settings)
    warn(ignored)
    return {
        name: value if _constants.is_constant(value) else type(value).__name__
        for name, value in _constants.listed(chosen)
        if "." in name and not isinstance(value, dict)
    }
