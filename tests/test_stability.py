"""A change that means nothing moves nothing."""

import math

import pytest
import torch

import kmtorch
from experiments.stability import FAINTER, changes
from kmtorch import simulate
from kmtorch.estimate.candidate import SearchProblem
from kmtorch.estimate.spectral import Spectral
from kmtorch.observe.point_lights import PointLights
from kmtorch.observe.preparation import Preparation
from kmtorch.observe.repair import HotPixels
from kmtorch.select.evidence import EvidenceModel
from kmtorch.select.verdict import Blending
from tests.helpers import agreement, observed, photograph, rand, shaken


def cases():
    kernels = [simulate.shake_kernels(1, 11, seed=seed)[0] for seed in range(3)]
    kernels += [simulate.defocus_kernels(1, 3)[0], simulate.turbulence_kernels(1, 5, size=19)[0]]
    names = "camera", "grass", "coins", "brick", "astronaut"
    return [observed(name, k, 128) for name, k in zip(names, kernels, strict=True)]


@pytest.mark.parametrize("method", ["mixture", "fast"])
def test_the_last_bit_and_the_batch_move_neither_kernel_nor_score(method):
    kernels, scores = changes(cases(), method)
    assert kernels.median() < 0.002
    assert scores.median() < 0.01 and scores.max() < 0.5


def test_the_last_bit_does_not_move_a_bursts_kernels():
    moves = []
    for seed, name in enumerate(("camera", "coins", "brick", "astronaut", "grass")):
        sharp = photograph(name, 96).expand(3, -1, -1, -1)
        frames = simulate.add_noise(kmtorch.blur(sharp, simulate.shake_kernels(3, 11, seed=seed)))
        first, second = (kmtorch.deblur_frames(frames * f).kernel for f in (1, FAINTER))
        moves.append((first - second).norm() / first.norm())
    assert torch.stack(moves).median() < 0.002


def test_a_penalty_of_no_weight_has_no_effect():
    blurred = torch.stack([case[0] for case in cases()])
    plain, other = (kmtorch.deblur(blurred, covariance_weight=w).kernel for w in (0, 1e-12))
    assert ((plain - other).norm(dim=(1, 2)) / plain.norm(dim=(1, 2))).median() < 0.002


@pytest.mark.parametrize("photons", [None, 30, 100])
def test_the_spectral_candidate_does_not_wander(photons):
    def proposed(images):
        prepare = Preparation()
        scene = prepare.region.scene(prepare.observe(images[:, None], None, 21, False).roi, 21)
        return Spectral()(SearchProblem(21, scene, EvidenceModel(), None, 0))

    blurred = torch.stack([case[0] for case in cases()])
    blurred = simulate.add_noise(blurred.repeat(3, 1, 1, 1), photons=photons, read_noise=0.001)
    first, second = proposed(blurred), proposed(blurred + 1e-7 * blurred.flip(-1))
    assert ((first - second).norm(dim=(1, 2)) / first.norm(dim=(1, 2))).max() < 1e-3


def test_rounding_does_not_choose_between_two_lights():
    lamps = torch.zeros(16, 1, 64, 128)
    lamps[..., 30, 30], lamps[..., 34, 96] = 8, 14
    trails = kmtorch.blur(lamps, simulate.shake_kernels(16, 11, seed=1)).clamp_max(1)
    first, *others = (PointLights().typical(trails * (1 - n * 3e-7), 21) for n in range(4))
    assert first.flatten(1).any(1).all()
    for other in others:
        torch.testing.assert_close(other, first, atol=1e-4, rtol=0)


@pytest.mark.parametrize("unit", [1 / 255, 1 / 4095, 0.3])
def test_the_unit_of_whole_counts_does_not_decide_which_pixels_are_hot(unit):
    counts = 100 + (3 * rand(1, 1, 256, 256) ** 4).round().float()
    counts[..., ::7, ::7] += 4
    whole, scaled = (HotPixels()(counts * u, torch.tensor(0.1 * u) ** 2) for u in (1, unit))
    assert whole.any() and whole.equal(scaled)


def test_it_matters_little_who_wins_a_tie_with_no_blur():
    blurred, name = shaken()[0], "judge.terms.no_blur.bias"
    scores = {one.name: one.score for one in kmtorch.deblur(blurred, "fast").trace.candidates}
    tie = kmtorch.parts.constants("fast")[name] + scores["point"] - scores["no blur"]
    settings = {"judge.blending": Blending()}
    loses, wins = (
        kmtorch.deblur(blurred, "fast", **settings, **{name: tie + d}) for d in (-0.002, 0.002)
    )
    assert (loses.trace.winner, wins.trace.winner) == ("point", "no blur")
    assert agreement(loses.image, wins.image) > 60


def test_a_bursts_kernels_are_not_doubted_as_one_frames_would_be():
    sharp = shaken()[1].expand(6, -1, -1, -1)
    frames = simulate.add_noise(kmtorch.blur(sharp, simulate.turbulence_kernels(6, 7, size=31)))
    counted, alone = (
        kmtorch.deblur_frames(frames, kernel_size=21, rounds=3, **own)
        for own in ({}, {"judge.terms.fit.frames": 0})
    )
    gap = counted.trace.candidates[0].score - alone.trace.candidates[0].score
    assert gap == pytest.approx(math.log(6), 1e-3)
    assert counted.trace.strength == 1


@pytest.mark.parametrize("name", ["camera", "coins", "gravel"])
def test_a_sharp_burst_is_not_restored_for_its_length(name):
    sharp = photograph(name, 96)
    result = kmtorch.deblur_frames(simulate.add_noise(sharp.expand(12, -1, -1, -1)), rounds=2)
    assert agreement(result.image, sharp) > 42
