"""Fit numeric constants of the default, one after the other, on the benchmark's part for fitting.

    python -m experiments.fit_constants latent.memory restore.weight.gain --scenes photos/

A constant moves by a factor for as long as that earns more than chance: the 95 % interval of the
paired difference must lie above zero. Check the outcome with `kmtorch benchmark --against`.
"""

from experiments import fitting_part
from kmtorch import parts
from kmtorch.study.statistics import bootstrap


def main() -> None:
    parser = fitting_part.parser(__doc__, 400)
    parser.add_argument(
        "names", nargs="+", metavar="NAME", help="as `kmtorch constants` lists them"
    )
    parser.add_argument("--factor", type=float, default=1.5)
    arguments = parser.parse_args()
    own = parts.constants()
    for name in arguments.names:
        if type(own.get(name)) not in (int, float) or not own[name]:
            parser.error(f"{name} is no numeric constant that a factor can move")

    cases, settings = fitting_part.cases(arguments, arguments.cases), {}
    best = fitting_part.gains(cases, settings, arguments.device)
    print(f"{len(cases)} cases, which gain {best.mean():.2f} dB", flush=True)
    for name in arguments.names:
        for factor in (arguments.factor, 1 / arguments.factor):
            while True:
                value = settings.get(name, own[name]) * factor
                value = round(value) if type(own[name]) is int else float(f"{value:.3g}")
                try:
                    trial = fitting_part.gains(cases, settings | {name: value}, arguments.device)
                except ValueError as error:  # out of its range
                    print(error)
                    break
                change = bootstrap((trial - best).tolist())
                print(f"{name} = {value}: {change} dB", flush=True)
                if not change.low > 0:
                    break
                best, settings[name] = trial, value
            if name in settings:
                break
    print("Fitted:", settings or "no change earns more than chance")


if __name__ == "__main__":
    main()
