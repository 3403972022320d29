"""A stand-in for a GPU. Its tensors hold real numbers, claim another device, and keep CUDA's rules."""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode

from kmtorch.ops import runtime

DEVICE, HOST = torch.device("meta"), torch.device("cpu")
INDEXING = "index", "index_put", "index_put_", "_index_put_impl_"
LISTS = list, tuple
PRODUCTS = "mm", "bmm", "mv", "dot", "addmm"


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        torch._C._set_conj(self, values.is_conj())
        torch._C._set_neg(self, values.is_neg())
        self.on_host = values
        return self

    def as_subclass(self, cls):
        """A real device's tensor is a plain one already, and torch 2.6 cannot rewrap this."""
        assert cls is torch.Tensor
        return self

    def __repr__(self):
        return f"Remote({tuple(self.shape)})"

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _run(operator, args, kwargs or {})


def _check_rules(name, args, tensors):
    """Raises as CUDA would, for an operator that has an argument on the device."""
    local = [t for t in tensors if not isinstance(t, Remote) and t.ndim]
    if name in INDEXING and isinstance(args[0], Remote):  # indices may stay on the host
        local = [t for t in local if t.is_floating_point()]
    writes_to_host = name.endswith("_") and not isinstance(args[0], Remote)
    if name != "copy_" and (local or writes_to_host):
        raise RuntimeError(f"{name} got tensors on two devices")
    if name in PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f"{name} takes no integers on this device")


def _on_host(value):
    if type(value) in LISTS:
        return type(value)(map(_on_host, value))
    return value.on_host if isinstance(value, Remote) else value


def _remote(value):
    if isinstance(value, LISTS):
        return type(value)(map(_remote, value))
    return Remote(value) if isinstance(value, torch.Tensor) else value


def _run(operator, args, kwargs):
    name = operator.overloadpacket.__name__
    given = (*args, *kwargs.values())
    leaves = (leaf for part in given for leaf in (part if type(part) in LISTS else [part]))
    tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
    if remote := any(isinstance(tensor, Remote) for tensor in tensors):
        _check_rules(name, args, tensors)
    plain, options = _on_host(args), {key: _on_host(value) for key, value in kwargs.items()}
    if options.get("device") is not None:
        remote, options["device"] = options["device"] == DEVICE, HOST
    if remote and options.get("generator") is not None:
        raise RuntimeError(f"{name} got the host's generator")
    result = operator(*plain, **options)
    if torch.Tag.inplace_view in operator.tags and isinstance(args[0], Remote):
        with no_dispatch():  # the wrapper's own shape has to follow
            operator(*args, **kwargs)
    if name.endswith("_") and not name.endswith("__"):
        return args[0]
    return kwargs.get("out", _remote(result) if remote else result)


class _Operators(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return _run(operator, args, kwargs or {})


def _as_index(part):
    return torch.tensor(part, dtype=None if part else torch.long) if type(part) is list else part


class _Functions(TorchFunctionMode):
    """Serves the calls that move Python's numbers to or from a device, past the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, options = getattr(function, "__name__", ""), kwargs or {}
        first = args[0] if args else None
        uploads = name in ("tensor", "as_tensor") and not isinstance(first, torch.Tensor)
        if uploads and options.get("device") == DEVICE:
            return function(*args, **options | {"device": HOST}).to(DEVICE)
        if not isinstance(first, Remote):
            return function(*args, **options)
        match name:
            case "new_tensor":
                return torch.tensor(args[1], dtype=options.get("dtype", first.dtype)).to(DEVICE)
            case "tolist" | "__format__":
                return function(first.detach().cpu(), *args[1:])
            case "numpy" | "__array__":
                raise TypeError("numpy cannot read a tensor on the device")
            case "__getitem__" | "__setitem__":
                index = args[1] if isinstance(args[1], tuple) else (args[1],)
                return function(first, tuple(map(_as_index, index)), *args[2:])
        return function(*args, **options)


@contextmanager
def stand_in():
    """Within it, every device but "cpu" is the stand-in, which is yielded."""
    autocast = torch.autocast
    with (
        mock.patch.multiple(
            runtime,
            pick_device=lambda name: HOST if str(name) == "cpu" else DEVICE,
            wait=lambda device: None,
        ),
        mock.patch.object(torch, "autocast", lambda _, **options: autocast("cpu", **options)),
        _Functions(),
        _Operators(),
    ):
        yield DEVICE
