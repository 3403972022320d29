"""How much the default's gain depends on the numbers in its code that have no dotted name.

    python -m experiments.literals --scenes photos/

Every real number in the solver's source is multiplied or divided by 1.25, all at once, and by a new
toss for each batch of cases. If they had been tuned, the mean would fall. Each one's own effect is
the difference between its two values. A case counts for 1 dB at most, since a few get another kernel.
"""

import ast
import importlib.machinery
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any
from unittest import mock

import torch

import kmtorch
from experiments import fitting_part

FACTOR = 1.25
SOLVER = {
    *("burst", "estimate", "kernels", "observe", "select"),
    *("priors", "restore", "stars", "varying"),
}
LEAST = 1e-4  # smaller numbers only guard a division
# These are mathematics or a format, and no choice.
FIXED = {0.5, 1.0, 2.0, 1.4826, 2.3548}


class Tosses(ast.NodeTransformer):
    """Each number's sign is kept in `signs`, by its file, line and value."""

    def __init__(self, pick: random.Random) -> None:
        self.pick, self.path, self.signs = pick, "", dict[str, int]()

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST:
        return node  # a part's listed constant

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        if (
            isinstance(value := node.value, float)
            and LEAST <= value < 1 / LEAST
            and value not in FIXED
        ):
            name = f"{self.path}:{node.lineno} {value}"
            node.value = value * FACTOR ** self.signs.setdefault(name, self.pick.choice((-1, 1)))
        return node


@contextmanager
def altered(tosses: Tosses) -> Iterator[ModuleType]:
    """The package, imported once more with its numbers changed."""
    root, usual = Path(kmtorch.__file__).parent, importlib.machinery.SourceFileLoader.get_code

    def code(loader: Any, name: str) -> CodeType | None:
        package, part, *_ = *name.split("."), ""
        if package != "kmtorch" or part not in SOLVER:
            return usual(loader, name)
        path = Path(loader.path)
        tosses.path = path.relative_to(root).as_posix()
        return compile(tosses.visit(ast.parse(path.read_text("utf-8"))), path, "exec")

    def unloaded() -> dict[str, ModuleType]:
        return {n: sys.modules.pop(n) for n in list(sys.modules) if n.split(".")[0] == "kmtorch"}

    original = unloaded()
    try:
        with mock.patch.object(importlib.machinery.SourceFileLoader, "get_code", code):
            yield importlib.import_module("kmtorch")
    finally:
        unloaded()
        sys.modules.update(original)


def main() -> None:
    arguments = fitting_part.parser(__doc__, 1000).parse_args()
    cases, pick = fitting_part.cases(arguments, arguments.cases), random.Random(arguments.seed)
    changes, signs = [], []
    for _, blurred, sharp in fitting_part.batches(cases, arguments.device, 4):
        usual = kmtorch.deblur(blurred).image
        with altered(tosses := Tosses(pick)) as package:
            other = package.deblur(blurred).image
        after, before = (fitting_part.gain(x, blurred, sharp) for x in (other, usual))
        changes.append((after - before).clamp(-1, 1).mean())
        signs.append(tosses.signs)
    change, names = torch.stack(changes), sorted(set.intersection(*map(set, signs)))
    margin = 1.96 * change.std() / len(change) ** 0.5
    print(f"{len(names)} numbers on {len(cases)} cases: {change.mean():+.3f} ± {margin:.3f} dB")
    table = torch.tensor([[each[name] for name in names] for each in signs], dtype=change.dtype)
    effects = 2 * (change - change.mean()) @ table / len(change)
    print(f"From the lower value to the higher, ± {2 * margin:.3f} dB each:")
    for index in effects.abs().argsort(descending=True)[:10]:
        print(f"{effects[index]:+.3f}  {names[index]}")


if __name__ == "__main__":
    main()
