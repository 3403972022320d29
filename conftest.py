"""Options for every test folder."""

import gc
import os
from importlib.util import find_spec

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ.setdefault("OMP_NUM_THREADS", "1")

OPTIONAL = "astropy", "av", "deepinv", "distributed", "imagecodecs", "sep", "shtab", "torchvision"
collect_ignore = [] if find_spec("torchvision") else ["kmtorch/transforms.py"]


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the tensor tests run, such as cuda")
    parser.addoption("--jitter", type=int, help="a seed for the last bits of simulated images")
    parser.addoption("--thorough", action="store_true", help="also run the slowest tests")


def pytest_configure(config):
    config.option.nbmake = True  # where that plugin is installed, the notebooks are tests
    if (seed := config.getoption("--jitter")) is not None:
        _jitter(seed)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "device" in getattr(item, "fixturenames", ()):
            item.add_marker("on_device")


def pytest_collection_finish():
    gc.freeze()  # or each collection would walk through all that torch has imported


def pytest_runtest_setup(item):
    if item.get_closest_marker("thorough") and not item.config.getoption("--thorough"):
        pytest.skip("it takes --thorough")


def _jitter(seed):
    """Shows whether a test hangs on rounding, which differs between CPUs."""
    import torch

    from kmtorch import simulate

    def jittered(images, add_noise=simulate.add_noise, **options):
        noise = torch.randn(
            images.shape, generator=torch.Generator().manual_seed(seed), device="cpu"
        )
        return add_noise(images, **options) * (1 + 3e-7 * noise.to(images.device))

    simulate.add_noise = jittered


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skips a test that needs a library which is not installed."""
    try:
        return (yield)
    except Exception as raised:
        error = raised
        while error is not None:
            absent = isinstance(error, ModuleNotFoundError) and error.name.partition(".")[0]
            if absent in OPTIONAL and not find_spec(absent):
                pytest.skip(f"{absent} is not installed")
            error = error.__cause__
        raise


@pytest.fixture
def device(request):
    from kmtorch.ops.runtime import pick_device

    return pick_device(request.config.getoption("--device"))


@pytest.fixture(autouse=True)
def _for_examples(request):
    """A docstring's example runs in an empty folder, with kmtorch and torch imported."""
    if isinstance(request.node, pytest.DoctestItem):
        import torch

        import kmtorch

        request.getfixturevalue("doctest_namespace").update(kmtorch=kmtorch, torch=torch)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
