import pytest

from kmtorch.config import configure, constants
from kmtorch.config.methods import METHODS
from kmtorch.nn import blind
from kmtorch.study import sweep

MOST = {"schedule.rounds": 2, "search.candidates.spectral.steps": 3, "last_pass.steps": 5}
# The exact layer's gradient is true only where its fits converge, so it is spared these.
MOST_IN_DEBLUR = {"kernel.optimizer.steps": 3, "kernel.components": 12, "latent.steps": 4}
STEPS = {"stars.psf.STEPS": 10, "kernels.imitation.STEPS": 8, "config.flat.EXACT_STEPS": 12}


def _briefer(method, limits):
    for path, most in limits.items():
        if constants.has(method, path) and constants.lookup(method, path) > most:
            method = constants.replaced(method, path, most)
    return method


_BRIEF = [
    (table, {name: _briefer(method, limits) for name, method in table.items()})
    for table, limits in ((METHODS, MOST | MOST_IN_DEBLUR), (blind._METHODS, MOST))
]


@pytest.fixture(autouse=True)
def _brief(request, monkeypatch):
    """In a test that is marked `brief`, every method does all that it does, but in fewer steps."""
    brief = request.node.get_closest_marker("brief")
    if brief is None or brief.args == (False,):
        yield
        return
    for table, methods in _BRIEF:
        for name, method in methods.items():
            monkeypatch.setitem(table, name, method)
    for name, steps in STEPS.items():
        monkeypatch.setattr(f"kmtorch.{name}", steps)
    configure._defaults.cache_clear()
    yield
    configure._defaults.cache_clear()


@pytest.fixture
def computed(monkeypatch):
    names, original = [], sweep.run_cases

    def watched(pairs, *rest):
        names.extend(pair.name for pair in pairs)
        return original(pairs, *rest)

    monkeypatch.setattr(sweep, "run_cases", watched)
    return names
