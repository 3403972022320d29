"""Options for every test folder."""

import os

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the tensor tests run, such as cuda")


@pytest.fixture
def device(request):
    from kmtorch.runtime import pick_device

    return pick_device(request.config.getoption("--device"))
