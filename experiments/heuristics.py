"""What each of the default's mechanisms earns: the change of its gain with that one switched off.

    python -m experiments.heuristics --scenes photos/

Cases come from the benchmark's part for fitting. A mechanism for one condition is measured on that
condition's cases, and on others, where it should not act. Brackets are 95 % bootstrap intervals of
the paired difference, in dB.
"""

from typing import Any

from experiments import fitting_part
from kmtorch.study.benchmark.conditions import Case
from kmtorch.study.statistics import bootstrap

# A name, its value, and the condition that it is measured on, if not all.
SWITCHES: list[tuple[str, Any, str | None]] = [
    ("search.candidates.spectral", "off", "shake"),
    ("search.candidates.streak", "off", "night"),
    ("search.candidates.spot", "off", "turbulence"),
    ("search.candidates.defocus", "off", "defocus"),
    ("halo", False, "spacecraft"),
    ("prior", "sparse", "stars"),
    ("prepare.statistics.noise.coloured", False, "resampled"),
    ("judge.terms.no_blur.enlargement", "off", "resampled"),
    ("prepare.bars", "off", "overlaid"),
    ("prepare.lettering", "off", "overlaid"),
    ("prepare.hot_pixels", "off", "defects"),
    ("prepare.highlights", "off", "night"),
    ("prepare.fill", "off", "gaps"),
    ("prepare.bands", "off", "bands"),
    ("search.ground", "off", "sign"),
    ("energy.penalties.second_moment.along_lines", 0, "lines"),
    ("search.caution", 0, "mild"),
    ("restore.edge_error", 0, "lines"),
    ("last_pass.floor", "off", "camera"),
    ("last_pass.data.corner", 1e6, "night"),
]


def main() -> None:
    parser = fitting_part.parser(__doc__, 1500)
    parser.add_argument("--most", type=int, default=100, help="cases for each switch")
    text = "other switches than the listed ones, on all conditions"
    parser.add_argument(
        "switches", nargs="*", type=fitting_part.setting, metavar="NAME=VALUE", help=text
    )
    arguments = parser.parse_args()
    cases, base = fitting_part.cases(arguments, arguments.cases), {}
    print(
        "| switch | condition | change there (dB) | change elsewhere (dB) |\n" + "| --- " * 4 + "|"
    )

    def change(listed: list[Case], name: str, value: Any) -> str:
        if not (listed := listed[: arguments.most]):
            return ""
        if new := [case for case in listed if id(case) not in base]:
            base.update(
                zip(
                    map(id, new),
                    fitting_part.gains(new, {}, arguments.device).tolist(),
                    strict=True,
                )
            )
        changed = fitting_part.gains(listed, {name: value}, arguments.device).tolist()
        return str(
            bootstrap([gain - base[id(case)] for gain, case in zip(changed, listed, strict=True)])
        )

    for name, value, condition in [(*s, None) for s in arguments.switches] or SWITCHES:
        own = [case for case in cases if condition in (None, *case.conditions.values())]
        others = [case for case in cases if condition not in (None, *case.conditions.values())]
        cells = (
            f"`{name}` {value}",
            condition or "all",
            *(change(c, name, value) for c in (own, others)),
        )
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
