"""Where each result goes, given what the output folder holds already."""

import os
import re
from collections.abc import Collection, Sequence
from functools import cache
from pathlib import Path

from kmtorch import io
from kmtorch.cli.jobs import Job, identity
from kmtorch.cli.ledger import Ledger
from kmtorch.io.formats import split_name
from kmtorch.io.manifest import Manifest, digest, numbered
from kmtorch.io.picture import blaming


def _key(path: Path) -> str:
    return str(path).casefold()  # as some file systems compare names


class Places:
    def __init__(
        self, jobs: Sequence[Job], protected: Collection[object], ledger: Ledger, overwrite: bool
    ) -> None:
        """Take the run's jobs, and as `protected` the identities of its inputs."""
        self.protected, self.ledger, self.overwrite = protected, ledger, overwrite
        self.planned = {_key(job.target) for job in jobs}
        self.claimed: set[str] = set()
        self.manifest = cache(Manifest)

    def settle(self, job: Job, frames: Sequence[Path] = ()) -> Job | None:
        """Return the job with its final target, or None if it is done or cannot be done.

        `frames` are the files of a burst.
        """
        try:
            with blaming(job.source, "read it"):
                job = job._replace(sources=tuple(map(digest, frames or [job.source])))
            self._check_no_input(job.target)
            own = self._earlier_result(job)
            target = own or job.target
            self._check_no_input(target)
            if os.path.lexists(target) and job.named and not self.overwrite:
                raise io.FileError(f"{target}: it exists; use --overwrite to replace it")
        except io.FileError as error:
            self.ledger.fail(job.source, error)
            return None
        if _key(target) in self.claimed or (
            os.path.lexists(target) and not (own or self.overwrite)
        ):
            taken, target = target, next(filter(self._is_unused, numbered(job.natural)))
            self.ledger.remark(f"{job.source}: {taken} was not made from it, so it gets {target}")
        self.claimed.add(_key(target))
        if own and not self.overwrite:
            self.ledger.keep(job.source, target)
            return None
        return job._replace(target=target)

    def check_side_file(self, path: Path) -> None:
        self._check_no_input(path)
        if not (self.overwrite or self.manifest(path.parent).is_free(path)):
            raise io.FileError(f"{path}: it exists; use --overwrite to replace it")

    def _check_no_input(self, path: Path) -> None:
        if identity(path) in self.protected:
            raise io.FileError(f"{path}: it is an input, which is never overwritten")

    def _earlier_result(self, job: Job) -> Path | None:
        stem, ending = map(re.escape, split_name(job.natural))
        number = r"(_\d+)?" * (not job.named)
        made = self.manifest(job.target.parent).made_from(job.sources)
        made = [path for path in made if _key(path) not in self.claimed]
        if job.target in made:
            return job.target
        return next((p for p in made if re.fullmatch(stem + number + ending, p.name)), None)

    def _is_unused(self, path: Path) -> bool:
        return not (
            os.path.lexists(path) or _key(path) in self.planned or _key(path) in self.claimed
        )
