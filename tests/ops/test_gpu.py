"""What differs on a GPU, emulated on the CPU by watching or changing the dispatched operators."""

import re
import warnings
import weakref
from contextlib import contextmanager
from importlib.resources import files

import numpy as np
import pytest
import torch
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import kmtorch
from kmtorch import metrics, ops
from kmtorch.config.settings import METHOD_NAMES
from kmtorch.doctor.checks import Checks
from kmtorch.nn import BlindDeblur, Deconvolve, MixtureBlur
from kmtorch.ops import compiling, runtime
from kmtorch.priors import low_rank
from tests.helpers import QUICK, Watch, gain, rand, shaken

pytestmark = pytest.mark.brief

PRODUCTS = ("mm", "bmm", "addmm", "baddbmm", "mv", "addmv")
# What torch.use_deterministic_algorithms refuses on CUDA, in some version that kmtorch supports.
UNDETERMINED = ("median.dim", "kthvalue", "histc", "put_", "adaptive_avg_pool2d_backward")
UNDETERMINED += (
    "reflection_pad2d_backward",
    "grid_sampler_2d_backward",
    "linear2d_backward",
    "cubic2d_backward",
)


class TensorFloat(TorchDispatchMode):
    """Rounds the factors of a product to 10 bits, whenever torch's setting would allow that."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if (
            function.overloadpacket.__name__ in PRODUCTS
            and torch.get_float32_matmul_precision() != "highest"
        ):
            args = [
                ((a.view(torch.int32) + 4096) & -8192).view(a.dtype)
                if a.dtype == torch.float32
                else a
                for a in args
            ]
        return function(*args, **(kwargs or {}))


@contextmanager
def precision(name):
    torch.set_float32_matmul_precision(name)
    try:
        with TensorFloat():
            yield
            assert torch.get_float32_matmul_precision() == name
    finally:
        torch.set_float32_matmul_precision("highest")


def small():
    return shaken()[0][None, :, 30:94, 30:94]


def with_gradients(layer, *more):
    images = small()
    images[0, 0, 3, 3] = torch.nan if isinstance(layer, BlindDeblur) else 0
    output = layer(images.requires_grad_(), *more)
    return [
        output.nan_to_num(),
        *torch.autograd.grad(output.nan_to_num().square().sum(), [images, *layer.parameters()]),
    ]


def rendered():
    parameters = (rand(9, 6) * torch.tensor([1, 25, 25, 1, 1, 1])).float().requires_grad_()
    kernel = kmtorch.render(parameters, 63)
    return [kernel, *torch.autograd.grad(kernel.square().sum(), parameters)]


CALLS = {
    "render": rendered,
    "deblur": lambda: [kmtorch.deblur(small(), rounds=2, **QUICK).image],
    "ren2016": lambda: [kmtorch.deblur(small(), "ren2016", rounds=1, **QUICK).image],
    "deconvolve": lambda: [kmtorch.deconvolve(small(), shaken()[2])],
    "fit_mixture": lambda: [kmtorch.fit_mixture(shaken()[2], components=2).means],
    "shake_kernels": lambda: [kmtorch.simulate.shake_kernels(2)],
    "MixtureBlur": lambda: with_gradients(MixtureBlur(15, seed=0)),
    "Deconvolve": lambda: with_gradients(Deconvolve(), shaken()[2]),
    "fast layer": lambda: with_gradients(
        BlindDeblur(9, method="fast", learnable=True, rounds=1, keep_sharp=False)
    ),
    "BlindDeblur": lambda: with_gradients(
        BlindDeblur(9, learnable=True, rounds=1, components=4, keep_sharp=False)
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_tf32_changes_no_bit_and_stays_set(name):
    with precision("highest"):
        exact, product = CALLS[name](), small() @ small()
    with precision("high"):
        assert not (small() @ small()).equal(product)
        assert all(a.equal(b) for a, b in zip(CALLS[name](), exact, strict=True))


@pytest.mark.skipif(torch.__version__ < "2.9", reason="older versions have one way to set it")
def test_the_newer_way_to_ask_for_tf32_is_honoured_and_kept():
    matmul, seen = torch.backends.cuda.matmul, set()
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        kmtorch.deblur(small(), "fast", callback=lambda _: seen.add(matmul.fp32_precision), **QUICK)
        assert (seen, matmul.fp32_precision) == ({"ieee"}, "tf32")
    finally:
        matmul.fp32_precision = before


def test_nothing_is_dispatched_that_cuda_refuses():
    flat = torch.zeros(3, 1, 64, 64)
    with Watch() as watch:
        for method in METHOD_NAMES:
            kmtorch.deblur(small(), method, rounds=1, last_steps=2, **QUICK)
        assert kmtorch.deblur_frames(flat, "fast", **QUICK).status != "ok"
        kmtorch.deblur(
            np.tile(shaken()[0][0].double().numpy(), (2, 2)), "fast", kernel_size=101, rounds=1
        )
        for name in ("MixtureBlur", "Deconvolve", "BlindDeblur", "fast layer"):
            CALLS[name]()
    assert watch.named("aten.mm")
    assert watch.named(*UNDETERMINED, "_aa", "cholesky_solve") == []


@pytest.mark.parametrize("mode", ["bicubic", "bilinear"])
@pytest.mark.parametrize("shape", [(3, 4), (29, 17), (80, 71)])
def test_resizing_is_torchs_antialiased_one(mode, shape):
    images = rand(2, 3, 41, 33).requires_grad_()
    wanted = functional.interpolate(images, shape, mode=mode, antialias=True)
    torch.testing.assert_close(ops.resize(images, shape, mode), wanted)


def test_the_cholesky_solve_is_torchs():
    square, right = rand(3, 5, 5), rand(3, 5, 2, seed=1)
    factor = torch.linalg.cholesky(square @ square.mT + torch.eye(5))
    torch.testing.assert_close(ops.cholesky_solve(right, factor), right.cholesky_solve(factor))


def test_a_table_is_never_freed_since_a_graph_may_hold_its_address():
    ramp, like = ops.table(lambda length, like: like.new_ones(length)), torch.zeros(())
    first = weakref.ref(ramp(1, like))
    assert sum(len(ramp(length, like)) for length in range(1000)) == 499500
    assert first() is ramp(1, like)


@pytest.mark.parametrize("kind", [list, torch.stack])
def test_many_images_are_solved_in_chunks_that_fit(monkeypatch, kind):
    each = runtime.PEAK_PER_BYTE * 4 * 128**2
    monkeypatch.setattr(runtime, "free_memory", lambda device: 3 * each)
    images, steps = [shaken(seed)[0] for seed in (0, 1, 2, 3, 0)], []
    results = kmtorch.deblur(kind(images), "fast", callback=steps.append, **QUICK)
    assert {step.images for step in steps} == {(0, 1), (2, 3, 4)}
    assert metrics.psnr(results[0].image, results[4].image) > 40


def test_the_median_is_torchs():
    values = rand(4, 7, 5).masked_fill(rand(4, 7, 5, seed=1) > 0.4, torch.nan)
    torch.testing.assert_close(ops.median(values, 1), values.nanmedian(1).values, equal_nan=True)


def test_eigh_gets_a_bounded_batch():
    groups = rand(2, 17000, 2, 3).float()
    with Watch() as watch:
        shrunk = low_rank.shrink_groups(groups, 0.1)
    assert 0 < max(shape[0] for _, shape in watch.named("eigh")) < 32000
    torch.testing.assert_close(shrunk[1, -1], low_rank.shrink_groups(groups[1, -1], 0.1))


@pytest.mark.parametrize(
    "text",
    [
        "cuFFT error: CUFFT_INTERNAL_ERROR",
        "DefaultCPUAllocator: not enough memory: you tried to allocate 9 bytes.",
    ],
)
def test_every_way_to_say_no_memory_halves_the_batch(text):
    class Small(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if "_fft_r2c" in str(function) and args[0].numel() > 30000:
                refused.append(function)
                raise RuntimeError(text)
            return function(*args, **(kwargs or {}))

    images, refused = small().repeat(6, 1, 1, 1), []
    with Small():
        halved = kmtorch.deblur(images, "fast", **QUICK).image
    assert refused
    assert metrics.psnr(halved, kmtorch.deblur(images, "fast", **QUICK).image).min() > 40


def test_the_last_pass_uploads_nothing_in_its_steps():
    def uploads(steps):
        with Watch() as watch:
            kmtorch.deconvolve(small(), shaken()[2], last_steps=steps)
        return len(watch.named("lift_fresh", "scalar_tensor", "_local_scalar"))

    uploads(4)  # fills the tables
    assert uploads(4) == uploads(12)


class Mps(TorchFunctionMode):
    """Keeps what is sent to MPS on the CPU, and refuses float64 as MPS does."""

    sent = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.Tensor.to and len(args) > 1 and str(args[1])[:3] == "mps":
            assert args[0].dtype != torch.float64
            self.sent += 1
            return args[0]
        return function(*args, **(kwargs or {}))


@pytest.fixture
def mps(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(runtime, "wait", lambda device: None)
    with Mps() as mode:
        yield mode


def test_float64_reaches_mps_as_float32(mps):
    blurred, sharp, kernel = (t.double().numpy().squeeze() for t in shaken())
    field = kmtorch.Field.from_kernels(np.tile(kernel, (2, 2, 1, 1)), blurred.shape)
    options = {"device": "mps", "noise": 0.01, "last_steps": 3}
    images = [
        kmtorch.deblur(blurred, "fast", initial=kernel, **options, **QUICK).image,
        kmtorch.deblur_frames(np.stack([blurred] * 2)[..., None], "fast", **options, **QUICK).image[
            ..., 0
        ],
        *(kmtorch.deconvolve(blurred, blur, **options) for blur in (kernel, field)),
    ]
    assert mps.sent
    for image in images:
        assert image.dtype == np.float64
        assert gain(*map(torch.tensor, (image, blurred, sharp))) > 2


def test_a_sweep_scores_where_it_restores(mps, tmp_path):
    for name, image in zip(("blurred", "sharp"), shaken(), strict=False):
        np.save(tmp_path / f"{name}.npy", image[0].double())
    (tmp_path / "pairs.csv").write_text("blurred,sharp\nblurred.npy,sharp.npy")
    moved = {"moved": lambda restored, sharp: restored.dtype == sharp.dtype == torch.float32}
    (row,) = kmtorch.sweep(
        {"sets": [tmp_path], "methods": ["fast"]}, tmp_path / "run", device="mps", metrics=moved
    )
    assert (row["moved"], row["device"]) == (1, "mps")


@pytest.mark.skipif(not compiling.AVAILABLE, reason="this torch cannot keep the sizes symbolic")
def test_compile_traces_once_for_all_images_and_restores_as_well(monkeypatch):
    """The graphs run as traced; `experiments/speed.py` and the layers' test use the compiler."""
    graphs, compile = [], torch.compile

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    monkeypatch.setattr(
        torch, "compile", lambda step, **options: compile(step, backend=backend, **options)
    )
    monkeypatch.setattr(compiling, "_compiled", {})
    (blurred, sharp, _), other = shaken(), shaken(1)[0][:, :101, :90]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "compile is ignored")
        restored, count = kmtorch.deblur(blurred, "fast", compile=True, **QUICK).image, len(graphs)
        kmtorch.deblur(other, "fast", compile=True, kernel_size=21)
    assert 0 < count == len(graphs) <= 3  # one for each of the compiled steps
    plain = kmtorch.deblur(blurred, "fast", **QUICK).image
    assert gain(restored, blurred, sharp) > gain(plain, blurred, sharp) - 0.5 > 1


def test_without_a_compiler_it_warns_and_runs_plain(monkeypatch):
    def absent(step, **options):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(torch, "compile", absent)
    monkeypatch.setattr(compiling, "AVAILABLE", True)
    monkeypatch.setattr(compiling, "_compiled", {})
    with pytest.warns(RuntimeWarning, match="compile is ignored.*C\\+\\+ compiler") as said:
        image = kmtorch.deblur(small(), "fast", compile=True, **QUICK).image
    assert len(said) == 1
    assert image.equal(kmtorch.deblur(small(), "fast", **QUICK).image)


def _has_mps_kernel(name, table):
    entry = table[name]
    if delegate := re.search(r"structured_delegate: (\S+)", entry):
        return _has_mps_kernel(delegate[1], table)
    return "dispatch:" not in entry or "MPS" in entry or "Composite" in entry


@pytest.mark.skipif(torch.__version__ < "2.14", reason="MPS needs torch 2.14")
def test_the_doctors_checks_dispatch_only_what_mps_has():
    """By torch's own table of operators, and by what its MPS kernels are known to refuse."""
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    table = {entry.partition("(")[0]: entry for entry in text.split("- func: ")[1:]}
    names = set()

    class Names(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            name = str(function).removeprefix("aten.").removesuffix(".default")
            names.add(name)
            assert not (re.search("linalg|cholesky", name) and args[0].is_complex()), name
            return function(*args, **(kwargs or {}))

    checks = Checks()
    wanted = "mixture", "deblur_frames", "per_channel", "stars", "BlindDeblur, fast"
    with Names():
        for check in checks.plain():
            if check.name in wanted:
                check.run(checks.blurred)
    assert {"grid_sampler_2d", "linalg_solve_triangular"} <= names
    assert not [name for name in names if "adaptive" in name or not _has_mps_kernel(name, table)]
    assert not _has_mps_kernel("mkldnn_linear", table)
