"""The manual's examples. A page's blocks run in order, in one empty folder.

`python` and `bash` blocks are run, and a `toml` block is saved under the name in its first line.
`sh` blocks install things, need a cluster or take minutes, so only their arguments are checked.
"""

import glob
import re
import shlex
from pathlib import Path

import pytest

from kmtorch.cli import main
from kmtorch.cli.arguments import parse
from kmtorch.config.settings import SETTINGS
from kmtorch.study.spec import read_spec
from tests.helpers import ROOT, gain

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def commands(block):
    lines = (shlex.split(line, comments=True) for line in block.splitlines())
    return [words for words in lines if words]


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=pytest.mark.brief(p.name != "parts.md")) for p in PAGES],
)
def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(compile(block, str(page), "exec"), names)
        elif language == "toml":
            Path(block.split()[1]).write_text(block, encoding="utf-8")
        elif language == "bash":
            for program, *words in commands(block):
                assert program == "kmtorch"
                assert main([n for word in words for n in sorted(glob.glob(word)) or [word]]) == 0
        elif language == "sh":
            for words in commands(block):
                assert all((ROOT / w).exists() for w in words if w.startswith("experiments/"))
                if words[0] == "kmtorch":
                    parse(words[1:])
    for target in re.findall(r"\]\(([^)#:]+)[#)]", text):
        assert (page.parent / target).exists()
    if page.name == "parts.md":  # each part of the reader's own improves the page's example
        examples = [name for name in names if name.startswith("with_")]
        assert len(examples) == 8
        for name in examples:
            assert names[name].status == "ok", name
            assert gain(names[name].image, names["blurred"], names["sharp"]) > 2, name


def test_every_setting_is_documented():
    text = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in SETTINGS if f"`{name}`" not in text] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("experiments/*.toml")), ids=lambda p: p.stem)
def test_the_studys_specs_are_valid(path):
    assert len(read_spec(path).runs) > 1
