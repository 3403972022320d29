"""The layer to train through, and what every layer owes to the tools around it."""

import copy
from types import SimpleNamespace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import kmtorch
from experiments.counting import count, saved_bytes
from kmtorch import metrics, ops
from kmtorch.nn import BlindDeblur, Deconvolve, MixtureBlur
from tests.helpers import Watch, gain, rand, shaken

pytestmark = pytest.mark.brief


def fast(size=9, **options):
    return BlindDeblur(size, method="fast", **options)


def crops(count=2, side=48):
    return torch.stack(
        [shaken(seed)[0][:, 30 : 30 + side, 40 : 40 + side] for seed in range(count)]
    )


def parameters(count=2):
    return (rand(count, 3, 6) * torch.tensor([1, 2, 2, 1, 0.3, 1]) + 0.3).float()


def test_it_restores_and_solve_gives_the_same_image(device):
    blurred, sharp, _ = map(torch.stack, zip(*map(shaken, range(4)), strict=True))
    layer = fast(15).to(device)
    result = layer.solve(blurred.to(device))
    assert torch.equal(result.image, layer(blurred.to(device)))
    assert result.kernel.shape == (4, 15, 15)
    assert sum(map(gain, result.image, blurred, sharp)) / 4 > 4


@pytest.mark.parametrize(("proposed", "channels"), [(False, 1), (True, 3)])
def test_it_runs_without_any_data(proposed, channels):
    """A wait for the host or a branch on a value raises under this mode."""
    with FakeTensorMode():
        layer, images = (
            fast(learnable=True, rounds=1, inner_steps=2, last_steps=3, **{"latent.steps": 2}),
            torch.rand(2, channels, 48, 56, requires_grad=True),
        )
        initial = torch.rand(2, 3, 6, requires_grad=True) if proposed else None
        layer(images, initial=initial).sum().backward()
        sources = [images, *layer.parameters(), *[initial] * proposed]
        assert [source.grad.shape for source in sources] == [source.shape for source in sources]


def test_its_work_is_fixed_and_it_uploads_nothing():
    def step(images):
        layer(images.requires_grad_()).nan_to_num().sum().backward()

    layer, odd = fast(learnable=True), torch.zeros(3, 1, 48, 48)
    odd[1], odd[2, 0, :9] = crops(1)[0], torch.nan
    step(crops())  # fills the tables
    usual = crops()
    assert count(lambda: step(usual)) == count(lambda: step(odd))
    assert all(part.grad.isfinite().all() for part in (odd, *layer.parameters()))
    with Watch() as watch:
        step(usual)
    assert not watch.named("lift_fresh", "_local_scalar", "rand", "nonzero")


def test_with_a_proposal_its_gradient_is_the_true_one():
    layer = fast(learnable=True).double()
    images, initial = crops().double().requires_grad_(), parameters().double().requires_grad_()
    sources = [images, initial, layer.log_step_sizes, layer.log_thresholds]

    def loss():
        return (layer(images, initial=initial) * rand(2, 1, 48, 48)).sum()

    for source, slope in zip(sources, torch.autograd.grad(loss(), sources), strict=True):
        step, values = 1e-7 * (rand(*source.shape, seed=1) - 0.5), []
        for move in (step, -2 * step, step):
            source.data += move
            values.append(loss().item())
        assert (values[0] - values[1]) / 2 == pytest.approx((slope * step).sum().item(), rel=0.02)


@pytest.mark.parametrize("method", ["fast", "mixture"])
@pytest.mark.parametrize("kind", ["parameters", "one", "kernels", "planes", "mixture"])
def test_every_kind_of_proposal_gets_a_gradient(method, kind):
    raw = parameters().requires_grad_()
    layer = BlindDeblur(9, method=method, rounds=1, components=4, keep_sharp=False)
    kernels = kmtorch.render(raw, 9)
    initial = {"parameters": raw, "one": raw[0], "kernels": kernels, "planes": kernels[:, None]}
    if kind == "mixture":
        initial[kind] = fast().solve(crops(), initial=raw).mixture
    layer(crops(), initial=initial[kind]).square().sum().backward()
    assert raw.grad.isfinite().all()
    assert raw.grad[0].abs().max() > 0


def test_a_right_proposal_beats_a_wrong_one():
    blurred, sharp, kernels = map(torch.stack, zip(*map(shaken, range(4)), strict=True))
    right, wrong = (
        metrics.psnr(fast(15)(blurred, initial=k), sharp, aligned=True).mean()
        for k in (kernels, kernels.mT)
    )
    assert right > wrong + 2


def test_checkpoints_save_memory_and_change_no_gradient(monkeypatch):
    def run():
        images = crops(side=96).requires_grad_()
        kept, output = saved_bytes(lambda: fast(keep_sharp=False)(images))
        return kept, torch.autograd.grad(output.square().sum(), images)[0]

    few, slope = run()
    monkeypatch.setattr(ops, "recomputed", lambda step, *arguments: step(*arguments))
    many, plain = run()
    assert many > 3 * few
    torch.testing.assert_close(slope, plain)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: BlindDeblur(method="quick"), "method"),
        (lambda: fast(search=True), "fixed"),
        (lambda: fast()(crops(), initial=parameters(3)), "2 for one each"),
        (lambda: fast()(crops(), initial=[1]), "float tensor"),
        (lambda: fast()(crops(), parameters()), "initial="),
    ],
)
def test_a_wrong_use_is_named(call, text):
    with pytest.raises((TypeError, ValueError), match=text):
        call()


@pytest.mark.parametrize("method", ["fast", "mixture"])
@pytest.mark.parametrize("tool", ["vmap", "export"])
def test_the_blind_layer_refuses_vmap_and_export(method, tool):
    layer = BlindDeblur(9, method=method, rounds=1, components=4)
    with pytest.raises(RuntimeError):
        if tool == "vmap":
            torch.func.vmap(layer)(crops())
        else:
            torch.export.export(layer, (crops(),), strict=True)


@pytest.mark.parametrize("method", ["fast", "mixture"])
def test_compiling_a_model_leaves_the_blind_layer_out(method):
    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    blind, graphs = BlindDeblur(9, method=method, rounds=1, components=4), []
    model = torch.nn.Sequential(torch.nn.Conv2d(1, 1, 1), blind, torch.nn.Conv2d(1, 1, 1))
    torch.testing.assert_close(torch.compile(model, backend=backend)(crops()), model(crops()))
    assert len(graphs) <= 2


@pytest.mark.parametrize("method", ["fast", "mixture"])
def test_a_data_parallel_replica_trains_its_denoiser(method):
    denoiser = torch.nn.Conv2d(1, 1, 3, padding=1)
    layer = BlindDeblur(
        9, method=method, last_pass=denoiser, rounds=1, components=4, last_steps=3, keep_sharp=False
    )
    # As `torch.nn.parallel.replicate` makes one, which itself needs a GPU.
    replica, twin = layer._replicate_for_data_parallel(), denoiser._replicate_for_data_parallel()
    replica.last_pass, twin.weight, twin.bias = twin, denoiser.weight * 1, denoiser.bias * 1
    assert not list(replica.parameters())
    replica(crops()).square().sum().backward()
    assert denoiser.weight.grad.abs().max() > 0


def test_the_layers_take_deepinvs_physics():
    kernel = shaken()[2][None, None]
    physics = SimpleNamespace(filter=kernel)
    assert torch.equal(fast()(crops(), physics), fast()(crops()))
    assert torch.equal(Deconvolve()(crops(), physics), Deconvolve()(crops(), kernel))


def test_kernels_may_have_a_channel_dimension_of_one():
    images, kernels = crops(), kmtorch.render(parameters(), 9)
    calls = (
        lambda k: kmtorch.blur(images, k),
        lambda k: kmtorch.deconvolve(images, k, last_steps=2),
        lambda k: kmtorch.deblur(images, "fast", initial=k, kernel_size=9, rounds=1).image,
        lambda k: kmtorch.fit_mixture(k, components=1).means,
        lambda k: metrics.kernel_similarity(k, kernels.flip(0)),
    )
    for call in calls:
        assert torch.equal(call(kernels[:, None]), call(kernels))


@pytest.mark.parametrize("shape", [None, (5, 5), (-1, 5, 5), (-1, 1, 5, 5), (-1, 3, 5, 5)])
@pytest.mark.skipif(torch.__version__ < "2.7", reason="torch 2.6 has no FFT of a symbolic size")
def test_the_linear_layers_export_for_any_batch_size(shape):
    def inputs(count):
        kernels = [rand(*(count if n < 0 else n for n in shape)).float()] if shape else []
        return (rand(count, 3, 24, 24).float(), *kernels)

    layer, batch = Deconvolve() if shape else MixtureBlur(7, seed=0), {0: torch.export.Dim("batch")}
    shapes = (batch, *([batch if shape[0] < 0 else None] if shape else []))
    exported = torch.export.export(copy.deepcopy(layer), inputs(2), dynamic_shapes=shapes).module()
    for size in (3, 5):
        torch.testing.assert_close(exported(*inputs(size)), layer(*inputs(size)))
