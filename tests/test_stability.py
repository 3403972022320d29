"""A change that means nothing moves nothing."""

import math

import pytest
import torch

import kmtorch
from experiments.stability import changes
from kmtorch import simulate
from kmtorch.estimate.candidate import SearchProblem
from kmtorch.estimate.spectral import Spectral
from kmtorch.observe.preparation import Preparation
from kmtorch.select.evidence import EvidenceModel
from kmtorch.select.verdict import Blending
from tests.helpers import agreement, observed, photograph, shaken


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


def test_a_penalty_of_no_weight_has_no_effect():
    blurred = torch.stack([case[0] for case in cases()])
    plain, other = (kmtorch.deblur(blurred, covariance_weight=w).kernel for w in (0, 1e-12))
    assert ((plain - other).norm(dim=(1, 2)) / plain.norm(dim=(1, 2))).median() < 0.002


def test_the_spectral_candidate_does_not_wander():
    def proposed(images):
        prepare = Preparation()
        scene = prepare.region.scene(prepare.observe(images[:, None], None, 21, False).roi, 21)
        return Spectral()(SearchProblem(21, scene, EvidenceModel(), None, 0))

    blurred = torch.stack([case[0] for case in cases()])
    first, second = proposed(blurred), proposed(blurred + 1e-7 * blurred.flip(-1))
    assert ((first - second).norm(dim=(1, 2)) / first.norm(dim=(1, 2))).median() < 1e-3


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
