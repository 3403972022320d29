"""Rows that need different work, done in as few batches as there are kinds."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
R = TypeVar("R")


def groups(choices: Sequence[T]) -> Iterator[tuple[T, list[int]]]:
    """Return each distinct choice, with the rows that made it."""
    found: list[tuple[T, list[int]]] = []  # a method has no hash
    for row, choice in enumerate(choices):
        if (rows := next((rows for other, rows in found if other == choice), None)) is None:
            found.append((choice, rows := []))
        rows.append(row)
    return iter(found)


def in_groups(choices: Sequence[T], work: Callable[..., R], *batches: Tensor) -> R:
    """Return `work(choice, *batches)` for each row's own choice: a tensor, or a named tuple of them."""
    listed = list(groups(choices))
    if len(listed) == 1:
        return work(choices[0], *batches)
    order = torch.as_tensor([row for _, rows in listed for row in rows], device=batches[0].device)
    pieces = (batch[order].split([len(rows) for _, rows in listed]) for batch in batches)
    done: list[Any] = [work(c, *own) for (c, _), *own in zip(listed, *pieces, strict=True)]
    back = order.argsort()
    if isinstance(done[0], Tensor):
        joined: Any = torch.cat(done)[back]
    else:
        joined = type(done[0])(*(torch.cat(parts)[back] for parts in zip(*done, strict=True)))
    return joined  # type: ignore[no-any-return]
