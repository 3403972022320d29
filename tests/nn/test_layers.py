import copy
import pickle
import shutil
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import kmtorch
from experiments.counting import count
from kmtorch import metrics, simulate
from kmtorch.config.methods import METHODS
from kmtorch.config.registry import FAMILIES
from kmtorch.nn import BlindDeblur, Deconvolve, MixtureBlur
from tests.helpers import QUICK, gain, rand, shaken

pytestmark = pytest.mark.brief

LAYERS = {
    "blur": lambda: MixtureBlur(9, seed=0),
    "deconvolve": Deconvolve,
    "blind": lambda **own: BlindDeblur(
        9, learnable=True, rounds=1, components=4, keep_sharp=False, **{"search": False} | own
    ),
    "fast": lambda: BlindDeblur(9, method="fast", learnable=True, rounds=1, keep_sharp=False),
}
each_layer = pytest.mark.parametrize("name", LAYERS)


def call(layer, images):
    box = torch.full((3, 3), 1 / 9, device=images.device)
    return layer(images, box) if isinstance(layer, Deconvolve) else layer(images)


def patches(device="cpu"):
    return torch.stack([shaken(i, True)[0][:, 40:80, 40:88] for i in range(2)]).to(device)


def with_parameter(layer, name):
    return lambda value, *inputs: torch.func.functional_call(layer, {name: value}, inputs)


@pytest.mark.parametrize("family", FAMILIES)
def test_mixture_blur_gradcheck(family, device):
    layer = MixtureBlur(5, 2, family, seed=0).double().to(device)
    inputs = layer.mixture.detach().requires_grad_(), rand(2, 1, 6, 7).to(device).requires_grad_()
    assert torch.autograd.gradcheck(with_parameter(layer, "mixture"), inputs, nondet_tol=1e-12)


@pytest.mark.parametrize("periodic", [False, True])
def test_deconvolve_first_and_second_derivatives(periodic, device):
    function = with_parameter(Deconvolve(periodic=periodic), "log_weight")
    inputs = [
        t.to(device).requires_grad_() for t in (-3 * rand(()), rand(2, 1, 5, 6), rand(2, 3, 3))
    ]
    assert torch.autograd.gradcheck(function, inputs)
    assert torch.autograd.gradgradcheck(function, inputs)


@pytest.mark.parametrize("seed", range(3))
def test_the_true_gradient_matches_finite_differences(seed, device):
    blurred, sharp = (t[None, :, 20:116, 20:116].double().to(device) for t in shaken(seed)[:2])
    layer = BlindDeblur(15, learnable=True, search=seed == 0, rounds=3).double().to(device)
    values = [blurred.requires_grad_(), *layer.parameters()]
    slopes = torch.autograd.grad((layer(blurred) - sharp).square().sum(), values)
    for value, slope in zip(values, slopes, strict=True):
        direction, losses = (rand(value.shape, seed=seed) - 0.5).to(device), []
        with torch.no_grad():
            for step in (1e-6, -2e-6):
                value += step * direction
                losses.append((layer(blurred) - sharp).square().sum())
            value += 1e-6 * direction
        assert (slope * direction).sum().item() == pytest.approx(
            ((losses[0] - losses[1]) / 2e-6).item(), rel=0.01
        )


@pytest.mark.brief(False)
def test_the_fixed_gradient_has_the_same_output_and_another_slope():
    blurred, sharp, _ = shaken()
    x = blurred[None].requires_grad_()
    outputs = [BlindDeblur(15, gradient=mode)(x) for mode in ("implicit", "fixed")]
    torch.testing.assert_close(*outputs)
    assert gain(outputs[0][0].detach(), blurred, sharp) > 4
    true, cheap = (torch.autograd.grad((y - sharp).square().sum(), x)[0] for y in outputs)
    assert (true - cheap).norm() > 0.01 * true.norm()


def test_a_missing_pixel_does_not_spoil_the_gradient():
    images = patches()
    images[0, 0, 3, 3] = torch.nan
    output = LAYERS["blind"](search=True)(images.requires_grad_())
    output.nansum().backward()
    assert torch.equal(output.isnan(), images.isnan())
    assert images.grad.isfinite().all()


def test_the_graph_does_not_grow_with_the_inner_steps():
    def nodes(steps):
        output = BlindDeblur(9, inner_steps=steps, rounds=1, search=False)(
            patches().requires_grad_()
        )
        seen, todo = set(), [output.grad_fn]
        while todo:
            if (node := todo.pop()) is not None and node not in seen:
                seen.add(node)
                todo += [parent for parent, _ in node.next_functions]
        return len(seen)

    assert nodes(3) == nodes(30)


@each_layer
def test_copies_modes_and_layouts_give_the_same_output(name, device):
    layer, images = LAYERS[name]().to(device), patches(device)
    expected = call(layer, images).detach()
    fresh = LAYERS[name]().to(device)
    for parameter in fresh.parameters():
        parameter.data += 1
    fresh.load_state_dict(layer.state_dict())
    outputs = [
        call(twin, images)
        for twin in (fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)))
    ]
    outputs += [
        call(layer, x)
        for x in (images.to(memory_format=torch.channels_last), images.mT.contiguous().mT)
    ]
    for mode in (
        torch.no_grad(),
        torch.inference_mode(),
        torch.autocast(device.type, torch.bfloat16),
    ):
        with mode:
            outputs.append(call(layer, images.clone()))
    for output in outputs:
        torch.testing.assert_close(output.detach(), expected, atol=1e-4, rtol=0)
    assert torch.equal(images, patches(device))
    assert all(parameter.grad is None for parameter in layer.parameters())


@each_layer
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_dtypes_are_kept_and_gradients_arrive(name, dtype, device):
    layer, images = LAYERS[name]().to(device), patches(device).to(dtype)
    images[1] = 0
    output = call(layer, images.requires_grad_())
    assert output.dtype == dtype
    assert images.grad is None
    output.float().square().sum().backward()
    for value in (images, *layer.parameters()):
        assert value.grad.isfinite().all()
        assert value.grad.abs().sum() > 0


@pytest.mark.parametrize("name", ["blur", "deconvolve"])
@pytest.mark.parametrize(
    "backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.thorough)]
)
@pytest.mark.filterwarnings("ignore")
def test_compile_and_vmap(name, backend, device):
    if backend == "inductor" and not any(map(shutil.which, ("g++", "clang++", "cl"))):
        pytest.skip("no C++ compiler")
    layer, images = LAYERS[name]().to(device), patches(device)
    inputs = (images,) if name == "blur" else (images, rand(2, 5, 5).float().to(device))
    expected, compiled = layer(*inputs), torch.compile(layer, fullgraph=True, backend=backend)
    torch.testing.assert_close(output := compiled(*inputs), expected)
    slopes = (torch.autograd.grad(y.square().sum(), layer.parameters()) for y in (output, expected))
    torch.testing.assert_close(*slopes, rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(torch.func.vmap(layer)(*inputs), expected)


def test_version_1_state_dicts_load():
    MixtureBlur().load_state_dict({"mixture": torch.zeros(9, 6)})
    blind, linear = BlindDeblur(learnable=True), Deconvolve(learnable=False)
    blind.load_state_dict(
        {"log_latent_weight": torch.tensor(-5.0), "log_smoothing": torch.tensor(0.0)}
    )
    linear.load_state_dict({"log_weight": torch.tensor(0.0)})
    assert call(linear, torch.ones(1, 1, 8, 8)).mean().item() == pytest.approx(0.5)
    assert blind.state_dict()._metadata[""]["version"] == 1


class NoDoubles(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert getattr(result, "dtype", None) not in (torch.float64, torch.complex128), function
        return result


@pytest.mark.parametrize("method", METHODS)
def test_functions_make_no_stray_tensor_and_no_float64(method):
    images = patches()
    images[0, 0, 3, 3] = torch.nan
    with torch.device("meta"), NoDoubles():
        result = kmtorch.deblur(images, method, rounds=1, **QUICK)
        burst = kmtorch.deblur_frames(images, method, rounds=1, kernel_size="auto")
        known = kmtorch.deconvolve(images, result.mixture or result.kernel, linear=True)
    assert {t.device.type for t in (result.image, burst.image, known)} == {"cpu"}


@each_layer
def test_layers_make_no_stray_tensor_and_no_float64(name):
    layer, images = LAYERS[name](), patches().requires_grad_()
    with torch.device("meta"), NoDoubles():
        call(layer, images).sum().backward()
    assert images.grad.isfinite().all()


def _train(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    model = torch.nn.Sequential(MixtureBlur(7, 3, seed=rank), LAYERS["blind"]())
    parallel = torch.nn.parallel.DistributedDataParallel(model)
    optimiser, images, losses = (
        torch.optim.Adam(model.parameters(), 0.05),
        patches()[rank, None],
        [],
    )
    for _ in range(3):
        optimiser.zero_grad()
        (loss := (parallel(images) - images).square().mean()).backward()
        optimiser.step()
        losses.append(loss.item())
    torch.save((model.state_dict(), losses), f"{folder}/{rank}.pt")
    torch.distributed.destroy_process_group()


def test_training_under_distributed_data_parallel(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.multiprocessing.spawn(_train, (tmp_path,), nprocs=2)
    (first, a), (second, b) = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second)
    assert a[-1] + b[-1] < a[0] + b[0]


@pytest.mark.brief(False)
def test_the_blind_layer_restores_shake_as_well_as_deblur():
    sharp = simulate.spacecraft(128).mean(0).expand(4, 1, -1, -1)
    blurred = simulate.add_noise(kmtorch.blur(sharp, simulate.shake_kernels(4, 7, size=15)))
    images = BlindDeblur(15)(blurred), kmtorch.deblur(blurred, **QUICK).image
    layer, plain = (metrics.psnr(image, sharp, aligned=True).mean() for image in images)
    assert layer > plain - 0.5


class Shrink(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.share = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, images):
        return images.lerp(torch.nn.functional.avg_pool2d(images, 3, 1, 1), self.share)


def agrees_with_finite_differences(loss, value):
    (slope,), direction = torch.autograd.grad(loss(), value), rand(value.shape) - 0.5
    with torch.no_grad():
        value += 1e-7 * direction
        ahead = loss()
        value -= 2e-7 * direction
        change = (ahead - loss()) / 2e-7
        value += 1e-7 * direction
    return change != 0 and (slope * direction).sum().item() == pytest.approx(
        change.item(), rel=0.01
    )


@pytest.mark.parametrize("family", ["full", "center"])
def test_the_kernel_and_the_mixture_carry_gradients(family):
    images, layer = (
        patches().double().requires_grad_(),
        BlindDeblur(9, family=family, rounds=1, components=4, keep_sharp=False),
    )
    result = layer.solve(images)
    assert (result.kernel.shape, result.mixture.family, len(result.status)) == (
        (2, 9, 9),
        family,
        2,
    )
    assert result.image.equal(layer(images))
    torch.testing.assert_close(result.mixture.render(), result.kernel)

    def loss():
        result = layer.solve(images)
        reblurred = kmtorch.blur(result.image, result.mixture)
        return (
            (reblurred - images).square().sum()
            + result.kernel.square().sum()
            + result.mixture.means.square().sum()
        )

    assert agrees_with_finite_differences(loss, images)
    assert layer.solve(images[0]).kernel.shape == (9, 9)


@pytest.mark.parametrize("part", ["prior", "last_pass"])
def test_a_users_module_is_registered_and_trained_through_the_solve(part):
    layer = BlindDeblur(
        9, rounds=1, components=4, last_steps=4, keep_sharp=False, **{part: Shrink()}
    )
    layer, images = copy.deepcopy(layer).double(), patches().double()
    assert [name for name, _ in layer.named_parameters()] == [f"{part}.share"]
    assert agrees_with_finite_differences(
        lambda: layer(images).square().sum(), getattr(layer, part).share
    )


@pytest.mark.parametrize("name", ["latent_weight", "smoothing"])
def test_each_image_can_have_its_own_weight(name):
    options, weights = (
        {"rounds": 1, "components": 4, "keep_sharp": False},
        torch.tensor([0.02, 0.005], requires_grad=True),
    )
    output = BlindDeblur(9, **options)(patches().double(), **{name: weights})
    for row, weight in enumerate(weights.tolist()):
        alone = BlindDeblur(9, **options, **{name: weight})(patches()[row].double())
        torch.testing.assert_close(output[row], alone, atol=2e-3, rtol=0)
    (slope,) = torch.autograd.grad(output[1].square().sum(), weights)
    assert slope[0] == 0 != slope[1]
    with pytest.raises(ValueError, match="2 for one per image"):
        BlindDeblur(9)(patches(), **{name: torch.ones(3)})


def test_the_linear_layers_take_what_a_network_predicts():
    images, parameters, weights = patches(), rand(2, 3, 6).float(), torch.tensor([0.1, 0.001])
    kernels = kmtorch.render(rand(2, 3, 2, 6).float(), 7)
    torch.testing.assert_close(
        MixtureBlur(7)(images, parameters), kmtorch.blur(images, kmtorch.render(parameters, 7))
    )
    output = Deconvolve()(images, kernels, weight=weights)
    for row, channel in ((0, 2), (1, 0)):
        alone = Deconvolve(float(weights[row]))(images[row, channel], kernels[row, channel])
        torch.testing.assert_close(output[row, channel], alone)
    torch.testing.assert_close(Deconvolve()(images, kernels[0]), Deconvolve()(images, kernels[:1]))
    mixture = kmtorch.fit_mixture(kernels[:, 0], components=2)
    torch.testing.assert_close(
        Deconvolve()(images, mixture), Deconvolve()(images, mixture.render())
    )


def test_deconvolve_undoes_a_field_and_has_its_gradient():
    sharp, true = shaken()[1], simulate.varying_field("roll", (128, 128), 7)
    nodes, blurred, layer = (
        true.grid(5, 5).requires_grad_(),
        kmtorch.blur(sharp, true),
        Deconvolve(2e-3),
    )
    restored = layer(blurred, kmtorch.Field.from_kernels(nodes, (128, 128)))
    assert gain(restored.detach(), layer(blurred, true.render(64, 64)).detach(), sharp) > 1
    assert torch.autograd.grad(restored.square().sum(), nodes)[0].abs().sum() > 0


@pytest.mark.parametrize("gradient", ["implicit", "fixed"])
def test_checkpointing_gives_the_same_gradient(gradient):
    layer = BlindDeblur(9, gradient=gradient, rounds=1, components=4, keep_sharp=False)
    x = patches().requires_grad_()
    outputs = layer(x), checkpoint(layer, x, use_reentrant=False)
    torch.testing.assert_close(*(torch.autograd.grad(y.square().sum(), x) for y in outputs))


def test_attributes_act_and_the_repr_has_every_setting():
    layer = LAYERS["blind"]()
    layer.kernel_size = 7
    assert layer.solve(patches()).kernel.shape == (2, 7, 7)
    assert all(
        text in repr(layer) for text in ("(7, ", "rounds=1", "learnable=True", "smoothing=1")
    )
    layer.kernel_size = 8
    with pytest.raises(ValueError, match="odd"):
        layer(patches())


def test_the_host_waits_as_often_as_the_manual_says():
    layer, results = BlindDeblur(9, rounds=2), []
    waits = count(lambda: results.append(layer.solve(patches()))).synchronisations
    rounds = int(results[0].iterations[0])
    assert 2 * rounds <= waits <= 12 * rounds + 10
