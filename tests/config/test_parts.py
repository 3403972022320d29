"""Swapping parts, and setting their constants."""

import ast
import json
import random
import warnings
from dataclasses import dataclass

import pytest
import torch

import kmtorch
from experiments.heuristics import SWITCHES
from experiments.literals import Tosses
from experiments.textbook import textbook
from kmtorch import IgnoredSettingWarning, parts, simulate
from kmtorch.config import registry
from kmtorch.config.configure import configure, flat_settings
from kmtorch.config.flat import LINKS
from kmtorch.config.methods import METHODS
from kmtorch.config.settings import METHOD_NAMES, PARTS, SETTINGS
from kmtorch.priors.sparse import Sparse
from kmtorch.study.spec import parse
from tests.helpers import QUICK, ROOT, agreement, gain, shaken, turbulent

pytestmark = pytest.mark.filterwarnings("error::kmtorch.IgnoredSettingWarning")


@pytest.fixture
def registry_restored():
    tables = registry.FAMILIES, registry.PENALTIES, registry.PRIORS, registry.LAST_PASSES
    before = [dict(table) for table in tables]
    yield
    for table, content in zip(tables, before, strict=True):
        table.clear()
        table.update(content)


def test_the_paper_is_its_textbook_form():
    blurred, sharp = turbulent(strength=9)
    blurred = blurred[0].double().clamp_min(0) / blurred.max()
    expected, kernel = textbook(blurred)
    # With the textbook's optimiser, only the borders and the range's estimate differ.
    same = kmtorch.deblur(blurred, "paper", optimizer="torch_lbfgs")
    assert (same.kernel - kernel).norm() < 0.02 * kernel.norm()
    assert agreement(same.image, expected) > 50
    assert (textbook(blurred, rounds=2)[1] - kernel).norm() > 0.1 * kernel.norm()
    default = kmtorch.deblur(blurred, "paper").image
    assert abs(gain(default.float(), expected.float(), sharp)) < 0.3


class MyQuadratic(kmtorch.Prior):
    weight, decay, colour = 1e-2, 1.1, True

    def __call__(self, problem):
        weight = problem.weight
        return kmtorch.Latent(problem.solve(image_weight=weight, gradient_weight=weight))


@pytest.mark.parametrize("method", ["paper", "mixture", "pan2016"])
def test_a_copy_of_the_papers_prior_gives_its_result(method):
    blurred = shaken(colour=True)[0]
    blurred[:, 40, 40] = 9
    mine, theirs = (
        kmtorch.deblur(blurred, method, prior=prior, **QUICK).image
        for prior in (MyQuadratic(), "quadratic")
    )
    assert torch.equal(mine, theirs)


@pytest.mark.parametrize("name", registry.PRIORS)
def test_no_prior_is_known_by_its_class(name):
    original = registry.build(registry.PRIORS, "prior", name)
    members = {k: v for k, v in vars(type(original)).items() if k != "_abc_impl"}
    twin = type("Twin", (kmtorch.Prior,), members)()
    options = {"rounds": 2, "starts": 1, "keep_sharp": False, **QUICK}
    mine, theirs = (kmtorch.deblur(shaken()[0], prior=p, **options).image for p in (twin, name))
    assert torch.equal(mine, theirs)


class Blobs(parts.Family):
    roles = {"log_weight": "log_weight", "x": "x", "y": "y", "sigma": "width_x"}

    def gaussians(self, parameters):
        log_weight, x, y, sigma = parameters.unbind(-1)
        variance = sigma**2 + 0.2
        return parts.Gaussians(log_weight, x, y, variance, 0 * x, variance)


class Squares(parts.Penalty):
    weight = 0.5

    def __call__(self, kernel, gaussians):
        return kernel.square().sum((1, 2))


@dataclass
class Untouched(parts.LastPass):
    tilt: float = 0.0

    def __call__(self, problem):
        return problem.frames[:, 0] + self.tilt * torch.linspace(-1, 1, problem.frames.shape[-1])


def test_a_family_is_one_class_and_one_line(registry_restored):
    blurred, sharp, _ = shaken()
    parts.register("blobs", Blobs)
    result = kmtorch.deblur(blurred, family="blobs", components=12, **QUICK)
    assert gain(result.image, blurred, sharp) > 5
    assert result.mixture.family == "blobs"
    torch.testing.assert_close(*result.mixture.covariances.diagonal(0, 1, 2).unbind(1))
    assert kmtorch.render(torch.rand(3, 4), 9, "blobs").shape == (9, 9)


def test_a_penalty_acts_through_autograd(registry_restored):
    def kernel(**settings):
        return kmtorch.deblur(turbulent()[0][0], "paper", inner_steps=8, **settings).kernel

    parts.register("squares", Squares)
    mine, folded = kernel(**{"energy.penalties.squares.weight": 1e8}), kernel(kernel_weight=1e8)
    assert (mine - folded).norm() < 0.03 * folded.norm() < 0.3 * (kernel() - folded).norm()


def test_a_last_pass_has_constants_too(registry_restored):
    blurred, _, kernel = shaken()
    parts.register("untouched", Untouched)
    same = kmtorch.deconvolve(blurred, kernel, last_pass="untouched")
    torch.testing.assert_close(same, blurred)
    mine = Untouched()
    tilted = kmtorch.deconvolve(blurred, kernel, last_pass=mine, **{"last_pass.tilt": 0.1})
    assert (tilted - blurred)[..., -1].mean() > 0.05
    assert mine.tilt == 0


def test_wrong_parts_are_named(registry_restored):
    with pytest.raises(ValueError, match="built-in"):
        parts.register("full", Blobs)
    with pytest.raises(TypeError, match="subclass"):
        parts.register("blobs", Blobs())
    with pytest.raises(TypeError, match="instance"):
        kmtorch.deblur(shaken()[0], prior=MyQuadratic)
    with pytest.raises(ValueError, match="role of 'x'"):
        type("Odd", (parts.Family,), {"roles": {"x": "place"}})
    summed = type("Summed", (parts.Penalty,), {"__call__": lambda self, k, g: k.sum()})
    with pytest.raises(ValueError, match="one value per kernel"):
        kmtorch.deblur(shaken()[0], "paper", **{"energy.penalties.mine": summed()})


def test_the_tables_agree():
    assert tuple(METHODS) == METHOD_NAMES
    assert LINKS.keys() == SETTINGS.keys()
    assert {name.partition(".")[0] for name in parts.constants()} == set(PARTS)
    assert not configure("mixture", {"varying": True, "varying.margin": 0.2}).ignored


@pytest.mark.parametrize("method", METHODS)
def test_every_constant_takes_its_own_value(method):
    listed = parts.constants(method)
    given = {name: value for name, value in listed.items() if not isinstance(value, str)}
    assert len(given) > 40
    assert configure(method, given).method == METHODS[method]


@pytest.mark.parametrize("method", METHODS)
def test_a_methods_flat_settings_give_that_method(method):
    written = configure(method, flat_settings(method, {})).method
    spelt = {"energy.penalties.covariance": flat_settings(method, {})["covariance_weight"] > 0}
    assert configure(written, spelt).method == METHODS[method]


def test_version_1_of_the_flat_settings_is_still_read_from_the_parts():
    stored = next((ROOT / "tests/formats/sweep_v1/cases").iterdir())
    released = json.loads(stored.read_text())["settings"]
    assert flat_settings("paper", {"kernel_size": 5}).items() >= released.items()


@pytest.mark.parametrize(("name", "value"), [switch[:2] for switch in SWITCHES])
def test_each_ablation_changes_the_default(name, value):
    chosen, _, ignored = configure("mixture", {name: value})
    assert not ignored
    assert chosen != METHODS["mixture"]


def test_a_constant_reaches_the_probe_of_the_support(monkeypatch):
    def spy(self, problem):
        memories.add(self.memory)
        return call(self, problem)

    memories, call = set(), Sparse.__call__
    monkeypatch.setattr(Sparse, "__call__", spy)
    kmtorch.deblur(shaken()[0], kernel_size="auto", starts=2, rounds=1, **{"latent.memory": 0})
    assert memories == {0}


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_stored_spec_opens_with_every_dotted_name_of_its_release(release):
    released = json.loads((ROOT / f"tests/formats/constants_{release}.json").read_text())
    acting = 0
    for name, value in released.items():
        (run,) = parse({"settings": {name: value}}, "old", ROOT).runs
        assert name in run.settings
        assert run.ignored or len(run.current) == 2 or value is True, name
        acting += not run.ignored
    assert acting > 100


def test_a_stored_specs_renamed_constants_still_act():
    old = {"energy.penalties.leash": None, "restore.balance.gain": 3, "judge.score.rim": 0}
    new = {
        "energy.penalties.second_moment": None,
        "restore.weight.gain": 3,
        "judge.terms.fit.rim": 0,
    }
    (run,) = parse({"settings": old | {"last_pass.mismatch": "off"}}, "old", ROOT).runs
    assert configure("mixture", run.current).method == configure("mixture", new).method
    assert configure("mixture", new).method != METHODS["mixture"]
    assert list(run.ignored) == ["last_pass.mismatch"]
    with pytest.raises(TypeError, match="unknown constant 'latent.memroy'"):
        parse({"settings": {"latent.memroy": 0}}, "new", ROOT)


def test_a_constant_of_another_method_or_of_a_part_that_is_off_is_named():
    blurred = shaken()[0]
    with pytest.warns(IgnoredSettingWarning, match="search.margin") as caught:
        result = kmtorch.deblur(blurred, "fast", **QUICK, **{"search.margin": 3})
    assert caught[0].filename == __file__
    assert torch.equal(result.image, kmtorch.deblur(blurred, "fast", **QUICK).image)
    assert list(configure("paper", {"latent.memory": 0}).ignored) == ["latent.memory"]


def test_a_grid_may_set_a_constant_that_only_a_users_part_has():
    spec = {"grid": {"last_pass": [Untouched(), "tv"]}, "settings": {"last_pass.tilt": 0.1}}
    own, other = parse(spec, "grid", ROOT).runs
    assert (own.current["last_pass.tilt"], list(other.ignored)) == (0.1, ["last_pass.tilt"])


def test_a_dotted_name_is_its_flat_one():
    blurred = shaken()[0]
    plain, flat, dotted = (
        kmtorch.deblur(blurred, "fast", **QUICK, **settings).image
        for settings in ({}, {"latent_steps": 3}, {"latent.steps": 3})
    )
    assert torch.equal(flat, dotted)
    assert not torch.equal(plain, dotted)


@pytest.mark.parametrize(
    ("name", "value", "error", "text"),
    [
        ("latnet.fall", 1, TypeError, "did you mean 'latent'"),
        ("latent.memroy", 1, TypeError, "did you mean 'latent.memory'"),
        ("search.candidates.spectra", None, TypeError, "unknown constant"),
        ("energy.penalties.rigde.weight", 1, TypeError, "unknown constant"),
        ("energy.penalties.leash", None, TypeError, "unknown constant"),
        ("judge.terms.mine", Squares(), TypeError, "subclass of Score"),
        ("latent.fall", 0, ValueError, "latent.fall must be finite and above 0"),
        ("latent.steps", 2.5, TypeError, "latent.steps must be an integer"),
        ("latent.memory", 2, ValueError, "from 0 to 1"),
        ("kernel.family", "off", TypeError, "kernel.family"),
        ("energy.penalties.second_moment", 3, TypeError, "true or false"),
    ],
)
def test_a_wrong_constant_is_named(name, value, error, text):
    with pytest.raises(error, match=text):
        kmtorch.deblur(shaken()[0], **{name: value})


OTHER_VALUES = {
    "kernel_size": 11,
    "family": "scale",
    "components": 5,
    "initial_sigma": 2.0,
    "cleanup": "none",
    "prior": "edges",
    "latent_weight": 0.05,
    "decay": 1.5,
    "latent_steps": 3,
    "kernel_weight": 1e7,
    "covariance_weight": 1e3,
    "coarsening": 2.5,
    "starts": 2,
    "rounds": 1,
    "tolerance": 5.0,
    "optimizer": "torch_lbfgs",
    "inner_steps": 1,
    "last_pass": "tv",
    "last_steps": 2,
    "smoothing": 3.0,
    "noise": 0.05,
    "seed": 5,
}


@pytest.mark.parametrize("method", ["mixture", "paper", "pan2016"])
@pytest.mark.brief
def test_a_setting_either_acts_or_is_named_in_a_warning(method):
    # The seed shows only where the disc, which has none, loses. It does under this long shake.
    (hazy, sharp), shake = turbulent(side=96), simulate.shake_kernels(1, 9)[0]
    blurred = torch.stack([hazy[0], simulate.add_noise(kmtorch.blur(sharp, shake))])
    base, own = {"kernel_size": 13, "rounds": 2}, flat_settings(method, {})
    plain = kmtorch.deblur(blurred, method, **base).image
    flips = {n: not own[n] for n in ("halo", "whiten", "pyramid", "skip_finest", "exact")}
    flips["linear"] = True
    for name, value in (OTHER_VALUES | flips).items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            image = kmtorch.deblur(blurred, method, **base | {name: value}).image
        named = any(str(warning.message).startswith(f"{name} is ignored") for warning in caught)
        # Among other starts, the same one may win.
        idle = not own["pyramid"] if name == "starts" else torch.equal(image, plain)
        assert named == idle, name


def test_the_error_at_edges_is_named_where_no_last_pass_reads_it():
    blurred, _, kernel = shaken()
    own = {"restore.edge_error": 1}
    assert not configure("fast", own).ignored
    assert list(configure("paper", own).ignored) == list(own)
    with pytest.warns(IgnoredSettingWarning, match="edge_error"):
        kmtorch.deconvolve(blurred, kernel, **own)


def test_a_burst_says_that_it_has_one_start():
    with pytest.warns(IgnoredSettingWarning, match="starts"):
        kmtorch.deblur_frames(turbulent(2)[0], "fast", starts=3, **QUICK)


@pytest.mark.parametrize(
    ("signature", "gets_it"),
    [
        ("x, ths", True),
        ("x, ths=None, **options", True),
        ("x, noise_level=0.1", True),
        ("x, size=3, sigma=1.0", True),
        ("x, size=3", False),
        ("x, strength=0.5", False),
        ("x, mask=None", False),
        ("x, *others", False),
    ],
)
def test_which_denoisers_get_the_noise_level(signature, gets_it):
    blurred, _, kernel = shaken()
    seen = []
    denoiser = eval(f"lambda {signature}: seen.append(locals()) or x", {"seen": seen})
    kmtorch.deconvolve(blurred, kernel, last_pass=denoiser)
    levels = [v for k, v in seen[0].items() if k != "x" and isinstance(v, torch.Tensor)]
    assert [level.shape for level in levels] == [(1, 1, 1, 1)] * gets_it


def test_noise_is_taken_per_image_and_from_a_result():
    _, sharp, kernel = shaken()
    clean = kmtorch.blur(sharp, kernel)
    batch = torch.stack([simulate.add_noise(clean, read_noise=n) for n in (0.002, 0.03)])
    first = kmtorch.deblur(batch, "fast", **QUICK)
    again = kmtorch.deblur(batch, "fast", noise=first.noise, **QUICK)
    torch.testing.assert_close(again.noise, first.noise)
    together = kmtorch.deconvolve(batch, kernel, noise=first.noise.numpy())
    for row in range(2):
        alone = kmtorch.deconvolve(batch[row], kernel, noise=first[row].noise)
        torch.testing.assert_close(together[row], alone)
    swapped = kmtorch.deconvolve(batch, kernel, noise=first.noise.tolist()[::-1])
    assert min(gain(together[row], swapped[row], sharp) for row in range(2)) > 1
    with pytest.raises(ValueError, match="2 for one per image; got 3"):
        kmtorch.deblur(batch, noise=[0.1] * 3)


def test_the_audit_changes_only_the_real_numbers_that_have_no_dotted_name():
    tosses, found = Tosses(random.Random(0)), {}
    source = "listed: float = 0.3\nhidden, count, half, guard = 0.3, 7, 0.5, 1e-9"
    exec(compile(tosses.visit(ast.parse(source)), "", "exec"), found)
    assert [found[name] for name in ("listed", "count", "half", "guard")] == [0.3, 7, 0.5, 1e-9]
    assert found["hidden"] == pytest.approx(0.3 * 1.25 ** tosses.signs[":2 0.3"])
    assert found["hidden"] != 0.3
