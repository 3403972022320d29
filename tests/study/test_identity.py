"""A user's method runs again when anything that it depends on has changed."""

import subprocess
import sys
import types

import pytest
import torch

import kmtorch
from kmtorch.study.identity import fingerprint, is_certain

pytestmark = pytest.mark.brief

SOURCE = """
import dataclasses, functools, threading, numpy, torch
torch.manual_seed(0)
net, table, array = torch.nn.Conv2d(1, 1, 1), {"gain": [1.0], "tags": {"a", "b"}}, numpy.ones(2)

@dataclasses.dataclass(slots=True)
class Options:
    gain: float = 1.0
    @property
    def doubled(self): return 2 * self.gain * factor

options, factor, lock = Options(), 1, threading.Lock()
def inner(x): return x * table["gain"][0]
def weights(x): return net(x)
def nested(x): return [inner(row) * array[0] for row in x]
def attribute(x): return x * options.doubled
def from_module(x): return x * settings.gain
@torch.no_grad()
def decorated(x): return net(x)
def recursive(x, n=1): return recursive(x, n - 1) if n else x * factor
def from_file(x): return x * torch.load("gain.pt")
def locked(x):
    with lock: return x
@functools.cache
def made(): return torch.nn.Identity()
def cached(x): return made()(x)
"""


@pytest.fixture
def script():
    names = {"__name__": "__main__", "settings": types.ModuleType("settings")}
    exec(SOURCE, names)
    return names


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("weights", "net.weight.data.mul_(2)"),
        ("net", "net.register_forward_hook(lambda module, x, y: -y)"),
        ("decorated", "net.bias.data.add_(1)"),
        ("nested", "table['gain'][0] = 2.0"),
        ("nested", "array[0] = 2"),
        ("nested", "def inner(x): return -x"),
        ("attribute", "options.gain = 2.0"),
        ("attribute", "factor = 2"),
        ("from_module", "settings.gain = 2"),
        ("recursive", "factor = 2"),
    ],
)
def test_the_fingerprint_follows_what_a_function_uses(script, name, change):
    before = fingerprint(script[name])
    exec("unrelated = 1", script)
    assert is_certain(before) and fingerprint(script[name]) == before
    exec(change, script)
    assert fingerprint(script[name]) != before


@pytest.mark.parametrize("name", ["from_file", "locked", "cached"])
def test_what_cannot_be_seen_makes_it_uncertain(script, name):
    assert not is_certain(fingerprint(script[name]))


def test_the_fingerprint_is_the_same_in_another_process(script):
    chosen = "nested, decorated, attribute"
    code = f"{SOURCE}\nfrom kmtorch.study.identity import fingerprint\n"
    code += f"print(*map(fingerprint, ({chosen})))"
    there = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert there == [fingerprint(function) for function in eval(chosen, script)]


def test_a_sweep_runs_a_changed_method_again(script, tmp_path, monkeypatch, computed):
    monkeypatch.chdir(tmp_path)
    drawn = {"a": {"kind": "shake", "strengths": [5], "frames": 1, "size": 48, "grey": True}}
    spec, scores = {"methods": [script["weights"], script["from_file"]], "simulate": drawn}, []
    for gain in (1.0, 1.0, 0.5):
        torch.save(gain, "gain.pt")
        script["net"].weight.data.fill_(gain)
        scores.append([row["psnr"] for row in kmtorch.sweep(spec, "run", device="cpu")])
    assert len(computed) == 2 + 1 + 2
    assert scores[0] == scores[1] and set(scores[1]).isdisjoint(scores[2])
