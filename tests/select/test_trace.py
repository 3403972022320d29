"""What a result says of how it came about."""

import pickle

import pytest
import torch

import kmtorch
from experiments.counting import count
from kmtorch import io, metrics, pipeline, simulate
from kmtorch.config.methods import METHODS
from kmtorch.select.verdict import Blending
from tests.helpers import FAST, QUICK, observed, photograph, put, run, shaken, turbulent

pytestmark = pytest.mark.brief


def test_each_image_of_a_batch_has_its_own_winner():
    shake, sharp, kernel = shaken()
    disc = simulate.defocus_kernels(1, 3.4)[0]
    images = [
        shake,
        photograph("camera"),
        observed("gravel", disc, 128)[0],
        torch.zeros_like(sharp),
    ]
    result = kmtorch.deblur(torch.stack(images), **QUICK)
    assert result.trace[0].winner in ("point", "spectral", "defocus, refined")
    assert [trace.winner.split(",")[0] for trace in result.trace[1:]] == [
        "no blur",
        "defocus",
        "no blur",
    ]
    for one in (result[row] for row in range(4)):
        candidates = one.trace.candidates
        assert [c.score for c in candidates] == sorted((c.score for c in candidates), reverse=True)
        assert one.trace.noise == one.noise
        torch.testing.assert_close(candidates[0].kernel, one.kernel)
    tried = {c.name: c for c in result[0].trace.candidates}
    assert tried.keys() == {"point", "spectral", "defocus, refined", "defocus", "spot", "no blur"}
    for candidate in tried.values():
        assert candidate.kernel.shape == (15, 15)
        assert candidate.kernel.sum() == pytest.approx(1, abs=1e-3)
    found, disc = (metrics.kernel_similarity(tried[n].kernel, kernel) for n in ("point", "defocus"))
    assert found > disc
    assert tried["no blur"].kernel[7, 7] == 1
    best = torch.tensor(tried[result[0].trace.winner].score)
    wanted = Blending().capped(best.sigmoid(), best - tried["no blur"].score)
    assert result.confidence[0] == pytest.approx(float(wanted), rel=1e-4) and wanted > 0.5


def test_the_mask_names_its_causes():
    blurred = shaken()[0]
    blurred[:, :9], blurred[:, 60:64, 60:64], blurred[:, 90, 30] = 0, torch.nan, 9
    trace = kmtorch.deblur(blurred, "fast", **QUICK).trace
    counts = {cause: round(share * 128**2) for cause, share in trace.masked.items()}
    assert counts == {"overlay": 9 * 128, "missing": 16, "defect": 1}
    assert trace.mask.sum() == sum(counts.values())
    assert trace.mask[90, 30] and "7 % overlay" in repr(trace)
    assert not kmtorch.deblur(shaken()[0], "fast", **QUICK).trace.mask.any()


def test_it_names_what_each_scene_was_taken_for():
    _, sharp, kernel = shaken()
    night = 0.2 * sharp
    night[:, 30::60, 30::60] = 60
    grey = torch.stack([sharp, simulate.spacecraft(128).mean(0, True), night]).expand(-1, 3, -1, -1)
    bands = torch.cat([sharp, sharp, 0.05 * (1 - sharp)])
    blurred = simulate.add_noise(kmtorch.blur(torch.cat([grey, bands[None]]), kernel)).clamp_max(1)
    plain, sky, lamps, unlike = (t.facts()["scene"] for t in kmtorch.deblur(blurred, "fast").trace)
    assert plain == "no special case"
    assert "sky" in sky and "night" not in sky
    assert "night" in lamps and "bands" not in lamps
    assert unlike == "unlike bands, restored one by one"


def test_it_says_why_the_loop_stopped():
    blurred = turbulent()[0][0]
    short, long = (kmtorch.deblur(blurred, "paper", tolerance=t, rounds=6) for t in (0.5, 0))
    assert "tolerance" in short.trace.stopped and short.iterations < 6
    assert "all of its rounds" in long.trace.stopped and long.iterations == 6
    wide = kmtorch.render(torch.tensor([[6.0]]), 37, "simple")
    coarse = kmtorch.deblur(observed("camera", wide, 192, 0.1)[0], search=False, rounds=1)
    assert "only noise" in coarse.trace.stopped and coarse.history[-1].isnan().all()


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_one_that_can_be_moved_and_stored(method, device):
    result = kmtorch.deblur(shaken()[0].to(device), method, rounds=1, **QUICK)
    again = pickle.loads(pickle.dumps(result.to("cpu")))
    assert repr(again.trace) == repr(result.trace)
    assert again.trace.candidates[0].kernel.device.type == "cpu"
    assert ("no blur" in repr(again.trace)) == METHODS[method].judge.keep_sharp


def test_recording_adds_no_wait_for_the_device():
    frames, method = shaken()[0][None, None], METHODS["fast"]
    with torch.no_grad():
        pipeline.solve(frames, method, pipeline.Given())  # fills the tables
        traced, bare = (
            count(lambda solve=solve: solve(frames, method, pipeline.Given())).synchronisations
            for solve in (pipeline.solve, pipeline.solve_images)
        )
    assert traced <= bare + 1  # for the status


def test_explain_prints_it(tmp_path, capsys):
    source = put(tmp_path / "a.png")
    assert run("deblur", source, "-o", tmp_path / "out", "--explain", "--quiet", *FAST) == 0
    printed = capsys.readouterr().out
    for line in repr(kmtorch.deblur(io.read(source), "fast", **QUICK).trace).splitlines():
        assert line in printed
    assert printed.startswith(f"{source}: ok")


def test_the_reports_page_shows_it(tmp_path):
    drawn = {"shake": {"kind": "shake", "strengths": [7], "frames": 1, "size": 64}}
    kmtorch.sweep({"simulate": drawn, "settings": {"rounds": 2}}, tmp_path)
    page = (tmp_path / "report.html").read_text()
    for words in ("<figcaption>spectral ", "<figcaption>no blur ", "loop stopped: ", "noise: "):
        assert words in page
