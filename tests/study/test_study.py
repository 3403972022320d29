import json
import shutil

import pytest

from kmtorch import io, simulate
from kmtorch.study import statistics, tables
from kmtorch.study.sets import read_pairs
from tests.helpers import ROOT, launch, results, run, shaken, wait_for

pytestmark = pytest.mark.brief

SPEC = 'sets = ["set"]\nmethods = ["paper", "fast"]\n[settings]\nkernel_size = 9\n[grid]\nrounds = {}\n'


@pytest.fixture
def spec(tmp_path):
    simulate.write_set(tmp_path / "set", kind="shake", strengths=5, frames=2, size=64, grey=True)
    (tmp_path / "spec.toml").write_text(SPEC.format([1, 2]))
    return tmp_path / "spec.toml"


def finished(folder):
    return list(folder.glob("cases/[0-9a-f]*.json"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,blurred,sharp\né,b/1.png,s.png\n", "utf-8-sig"),
        ("sep=;\r\nSharp; NAME ;Blurred;kernel\r\n;;;\r\ns.png;é;b\\1.png;\r\n\r\n", "utf-8"),
        ('My set\rname\tblurred\tsharp\r"é"\t"b/1.png"\ts.png', "utf-16"),
    ],
)
def test_pairs_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "pairs.csv").write_bytes(text.encode(encoding))
    assert read_pairs(tmp_path) == [("é", tmp_path / "b" / "1.png", tmp_path / "s.png", None)]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"a,b\n1,2", "header"),
        (b"blurred,sharp\na.png,", "line 2"),
        (b"blurred,sharp\na,s\na,s", "repeats"),
        (b"blurred,sharp\n\xe9,s", "UTF-8"),
    ],
)
def test_bad_pairs_are_explained(tmp_path, data, cause):
    (tmp_path / "pairs.csv").write_bytes(data)
    with pytest.raises(io.FileError, match=cause):
        read_pairs(tmp_path)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ('metods = ["paper"]', "did you mean 'methods'"),
        ('methods = ["papre"]', "did you mean 'paper'"),
        ("[grid]\ncomponets = [1]", "did you mean 'components'"),
        ("[grid]\nkernel_size = [9, 10]", "odd"),
        ("[simulate.a]\nframe = 3", "did you mean 'frames'"),
        ("version = 2", "newer"),
        ('version = "1"', "must be an integer"),
        ("[grid.paper]\nrounds = [1]", "does not list"),
        ('sets = ["a"]\n[grid]\nstrength = [1]', "simulate.NAME"),
        (
            "[grid]\n" + "".join(f"latent.c{n} = {list(range(10))}\n" for n in range(8)),
            "100,000,000, over",
        ),
        (f"seeds = {list(range(99))}\n[simulate.a]\nframes = 99999", "count of cases"),
        ('sets = ["nowhere"]', "pairs.csv"),
    ],
)
def test_a_bad_spec_is_refused_before_any_work(tmp_path, capsys, text, hint):
    (tmp_path / "spec.toml").write_text(text)
    assert run("sweep", tmp_path / "spec.toml", "-o", tmp_path / "out") == 2
    assert hint in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_only_what_changed_is_rerun_and_failures_are_recorded(spec, computed):
    out = spec.parent / "out"
    assert run("sweep", spec, "-o", out) == 0
    assert len(results(out)) == 8 and len(computed) == 8 + 4  # each method's first run has a twin
    assert json.loads(results(out)[0]["settings"])["kernel_size"] == 9
    spec.write_text(SPEC.format([2, 3]))
    assert run("sweep", spec, "-o", out) == 0
    assert len(computed) == 12 + 4 + 4
    broken = read_pairs(spec.parent / "set")[0]
    broken.blurred.write_bytes(b"")
    assert run("sweep", spec, "-o", out) == 1
    assert computed[20:] == [broken.name] * 6
    assert [row["status"] == "failed" for row in results(out)] == [True, False] * 4
    assert "empty" in results(out)[0]["error"]


@pytest.mark.brief(False)
def test_a_killed_sweep_resumes(spec, computed):
    spec.write_text(SPEC.format(list(range(1, 9))))
    out = spec.parent / "out"
    process = launch("kmtorch", "sweep", spec, "-o", out)
    wait_for(lambda: len(finished(out)) >= 3)
    process.kill()
    process.wait()
    kept = len(finished(out)) + len(list(out.glob("chance/[0-9a-f]*.json")))
    assert kept < 32
    assert run("sweep", spec, "-o", out) == 0
    assert (len(computed), len(results(out))) == (36 - kept, 32)


def test_users_text_stays_text(spec):
    table, name = spec.parent / "set" / "pairs.csv", "=1+1<script>$^$|_"
    table.write_text(table.read_text().replace("spacecraft_shake5_000,", f"{name},"))
    spec.write_text('title = "<script>"\nsets = ["set"]\nmethods = ["paper"]')
    out = spec.parent / "out"
    assert run("sweep", spec, "-o", out) == 0
    assert results(out)[0]["name"] == f"'{name}"
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert page.count("src=") == page.count('src="data:image/') > 2
    assert r"\$^\$\|" in (out / "tables.md").read_text(encoding="utf-8")
    assert r"\$\textasciicircum{}\$\textbar{}\_" in (out / "tables.tex").read_text(encoding="utf-8")


def test_differences_are_paired_and_intervals_follow_the_normal_law():
    rows = [
        {"set": "s", "name": str(i), "method": method, "psnr": 3 * i + lead}
        for i in range(5)
        for method, lead in (("a", 1), ("b", 0))
    ]
    assert "| s | a | b | 1.00 [1.00, 1.00] | 5 of 5 |" in tables.markdown(
        statistics.differences(statistics.with_chance(statistics.framed(rows, []), []), [])
    )
    interval = statistics.bootstrap([-1.0, 1.0] * 200)
    assert (interval.low, interval.high) == pytest.approx((-0.098, 0.098), abs=0.012)


def test_a_version_1_sweep_opens_without_rerunning(tmp_path, computed):
    folder = shutil.copytree(ROOT / "tests" / "formats" / "sweep_v1", tmp_path / "sweep")
    assert run("sweep", folder / "spec.toml", "-o", folder) == 0
    assert not computed
    assert float(results(folder)[0]["psnr"]) == json.loads(finished(folder)[0].read_text())["psnr"]


def test_simulate_and_evaluate_a_users_image(tmp_path, capsys):
    io.write(tmp_path / "mine.png", shaken()[1])
    assert (
        run(
            "simulate",
            tmp_path / "mine.png",
            "-o",
            tmp_path / "set",
            "--kind",
            "defocus",
            "--frames",
            2,
        )
        == 0
    )
    assert (
        run("evaluate", tmp_path / "set", "--kernel-size", 15, "-o", tmp_path / "results.csv") == 0
    )
    assert "error_ratio" in capsys.readouterr().out
    assert all(float(row["gain"]) > 1 for row in results(tmp_path))


def test_the_smoke_spec(tmp_path):
    assert run("sweep", ROOT / "experiments" / "smoke.toml", "-o", tmp_path) == 0
    assert len(results(tmp_path)) >= 4


def test_constants_are_swept_by_dotted_names(spec, tmp_path, capsys):
    grid = 'latent.memory = [0, 0.4]\n"kernel.halo" = [true, false]\nschedule.sigma = [1]'
    spec.write_text(
        SPEC.replace('"paper", ', "").replace(
            "[grid]\nrounds = {}", f"keep_sharp = false\n[grid]\n{grid}"
        )
    )
    assert run("sweep", spec, "-o", tmp_path / "run") == 0
    assert capsys.readouterr().err.count("schedule.sigma is ignored") == 1
    rows = results(tmp_path / "run")
    assert len(rows) == 8
    assert len({row["psnr"] for row in rows if row["kernel.halo"] == "True"}) == 4
    assert json.loads(rows[0]["settings"])["latent.memory"] == 0
