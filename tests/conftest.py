import pytest

from kmtorch.study import sweep


@pytest.fixture
def computed(monkeypatch):
    names, original = [], sweep.run_cases

    def watched(pairs, *rest):
        names.extend(pair.name for pair in pairs)
        return original(pairs, *rest)

    monkeypatch.setattr(sweep, "run_cases", watched)
    return names
