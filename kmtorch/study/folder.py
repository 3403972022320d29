"""The files of a sweep's folder whose names a user might have chosen too."""

import os
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import BinaryIO

from kmtorch.io.manifest import Manifest, refuse

REPORTS = "results.csv", "report.html", "tables.md", "tables.tex"


class ReportFolder:
    """A report is made anew in every run, but never in the place of a user's file."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.manifest = folder, Manifest(folder)

    def claim(self) -> None:
        """Refuse a folder in which the report would replace a user's file."""
        if not self.manifest.path.exists() and any(
            self.folder.glob(f"cases/{'[0-9a-f]' * 32}.json")
        ):
            self._adopt([*(self.folder / name for name in REPORTS), *self.folder.glob("figures/*")])
        refuse(path for name in REPORTS if not self.is_free(path := self.folder / name))

    def _adopt(self, paths: Iterable[Path]) -> None:
        """Enter the report of a sweep from before there were manifests."""
        for path in filter(Path.is_file, paths):
            self.manifest.record(path, path)

    def is_free(self, path: Path) -> bool:
        return not os.path.lexists(path) or self.manifest.lists(path)

    def writing(self, path: Path) -> AbstractContextManager[BinaryIO]:
        """Open `path` for writing, unless it is a user's file."""
        refuse([] if self.is_free(path) else [path])
        return self.manifest.writing(path)
