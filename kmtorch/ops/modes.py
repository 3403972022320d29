"""Switches that hold for one thread, within a `with` block."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Mode(threading.local):
    on = False

    @contextmanager
    def set(self, on: bool) -> Iterator[None]:
        before, self.on = self.on, on
        try:
            yield
        finally:
            self.on = before
