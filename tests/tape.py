"""A stand-in for CUDA graphs: it records operators with their tensors, and runs them again in place."""

from contextlib import contextmanager, nullcontext
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from experiments.counting import COPIES, WAITING
from kmtorch.ops import graphs


class _Recording(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if any(name in str(operator) for name in (*WAITING, "lift_fresh")):
            raise RuntimeError(f"{operator} waits for the host")
        result = operator(*args, **(kwargs or {}))
        if not (operator.is_view or torch.Tag.inplace_view in operator.tags):
            # Aliases keep their shapes, even if the tensors are reshaped in place later.
            self.calls.append((operator, *map(_aliases, (args, kwargs or {}, result))))
        return result

    def replay(self):
        for operator, args, kwargs, results in self.calls:
            fresh = tree_leaves(operator(*args, **kwargs))
            for old, new in zip(tree_leaves(results), fresh, strict=True):
                if isinstance(old, torch.Tensor) and old.data_ptr() != new.data_ptr():
                    old.copy_(new)


def _aliases(values):
    return torch.utils._pytree.tree_map_only(torch.Tensor, torch.Tensor.detach, values)


class _NoCopies(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in COPIES:
            raise RuntimeError(f"{function} waits for the host")
        return function(*args, **(kwargs or {}))


class Tape:
    """It takes the place of `graphs._Recorder`."""

    turn, plans_kept = staticmethod(nullcontext), True
    memory, kept = 2**33, 0

    def intact(self):
        return self.plans_kept

    def capture(self, work):
        with _Recording() as recording, _NoCopies():
            work()
        return recording.replay, len(recording.calls)


@contextmanager
def taped():
    """Within it the CPU has graphs."""
    graphs.release()
    try:
        with mock.patch.multiple(graphs, DEVICE="cpu", _Recorder=lambda device: Tape()):
            yield
    finally:
        graphs.release()
