"""Count a call's tensor operations, and those that would make the host wait for a GPU."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

WAITING = ("_local_scalar_dense", "nonzero", "unique", "masked_select", "equal", "check_errors")
_T = torch.Tensor
COPIES = _T.tolist, _T.numpy, _T.cpu, _T.new_tensor, torch.tensor


class Counts(NamedTuple):
    operations: int  # without views, which launch nothing
    synchronisations: int


def count(call: Callable[[], object]) -> Counts:
    calls: Counter[Any] = Counter()
    copies: list[object] = []

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            calls[func] += not func.is_view
            return func(*args, **(kwargs or {}))

    class Copies(TorchFunctionMode):
        """Transfers to and from the host, which the dispatcher does not see on a CPU."""

        def __torch_function__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            if func in COPIES:
                copies.append(func)
            return func(*args, **(kwargs or {}))

    with Operations(), Copies():
        call()
    waits = sum(n for func, n in calls.items() if any(name in str(func) for name in WAITING))
    return Counts(calls.total(), len(copies) + waits)


def saved_bytes(call: Callable[[], Any]) -> tuple[int, Any]:
    """The memory that autograd keeps for the backward pass, and the call's result."""
    storages = {}

    def kept(tensor: torch.Tensor) -> torch.Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(kept, lambda tensor: tensor):
        result = call()
    return sum(storages.values()), result
