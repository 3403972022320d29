"""Find which way each constant should move, on the benchmark's part for fitting.

    python -m experiments.fit_constants latent.weight latent.memory=0,0.4 whiten=false,true

NAME compares the constant over and times a factor, and NAME=A,B compares two values. It is a factorial
design: each batch runs under a random choice of all the values, and under the opposite choice. So every
case tells of every constant, and twenty cost no more than one.

Move a constant only if its interval excludes zero, and check that with `kmtorch benchmark --against`.
"""

import random
from typing import Any

import numpy as np

import kmtorch
from experiments import fitting_part
from kmtorch import parts
from kmtorch.cli.arguments import constant

BATCH = 4  # small, for many different choices


def levels(text: str, factor: float) -> tuple[str, tuple[Any, ...]]:
    name, _, values = text.partition("=")
    if values.count(",") == 1:
        return name, tuple(map(constant, values.split(",")))
    own = parts.constants().get(name)
    if values or type(own) not in (int, float) or not own:
        raise ValueError(f"give {name} two values, as in {name}=0,1")
    both = own / factor, own * factor
    return name, tuple(round(x) if type(own) is int else float(f"{x:.3g}") for x in both)


def effects(signs: np.ndarray, changes: np.ndarray, batch: np.ndarray) -> tuple[np.ndarray, ...]:
    """Least squares, with standard errors that allow for the cases of a batch sharing their choice."""
    inverse = np.linalg.pinv(signs)
    found = inverse @ changes
    each = inverse * (changes - signs @ found)
    sums = np.stack([each[:, batch == number].sum(1) for number in np.unique(batch)])
    return found, np.sqrt(np.square(sums).sum(0) * len(sums) / max(len(sums) - len(found), 1))


def main() -> None:
    parser = fitting_part.parser(__doc__, 1000)
    parser.add_argument("names", nargs="+", metavar="NAME[=A,B]")
    parser.add_argument("--factor", type=float, default=1.5)
    arguments = parser.parse_args()
    try:
        factors = dict(levels(text, arguments.factor) for text in arguments.names)
    except ValueError as error:
        parser.error(str(error))

    pick, rows = random.Random(arguments.seed), []
    # The plain candidate alone, since the others would hide its faults.
    fixed = {"search": False, "keep_sharp": False}
    cases = fitting_part.cases(arguments, arguments.cases)
    cases = [case for case in cases if case.conditions["blur"] != "none"]
    for number, (batch, blurred, sharp) in enumerate(
        fitting_part.batches(cases, arguments.device, BATCH)
    ):
        choice, gains = [pick.getrandbits(1) for _ in factors], []
        for flip in (0, 1):
            chosen = {n: v[c ^ flip] for (n, v), c in zip(factors.items(), choice, strict=True)}
            image = kmtorch.deblur(blurred, linear=batch[0].srgb, **fixed | chosen).image
            gains.append(fitting_part.gain(image, blurred, sharp))
        rows += [[number, change, *choice] for change in (gains[0] - gains[1]).tolist()]

    table = np.array(rows)
    found, errors = effects(2 * table[:, 2:] - 1, table[:, 1], table[:, 0])
    print(
        f"{len(table)} cases\n\n| constant | from | to | change (dB) |\n| --- | --- | --- | --- |"
    )
    for (name, (low, high)), mean, margin in zip(
        factors.items(), found, 1.96 * errors, strict=True
    ):
        interval = f"[{mean - margin:.2f}, {mean + margin:.2f}]"
        print(f"| `{name}` | {low} | {high} | {mean:.2f} {interval} |")


if __name__ == "__main__":
    main()
