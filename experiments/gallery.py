"""Draw the manual's pictures again: those of the README, and those of the gallery, by its examples.

python -m experiments.gallery
"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from kmtorch.cli import main as command

DOCS = Path(__file__).resolve().parents[1] / "docs"


def main() -> None:
    text, names = (DOCS / "gallery.md").read_text(encoding="utf-8"), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        command(["demo", "-o", "demo"])
        for picture in Path("demo").glob("*.png"):
            shutil.copy(picture, DOCS / "images")
        for block in re.findall(r"^```python\n(.*?)^```", text, re.M | re.S):
            exec(block, names)
        for picture in Path().glob("*.jpg"):
            shutil.copy(picture, DOCS / "images" / "gallery")


if __name__ == "__main__":
    main()
