"""The standing trial: do default settings give right answers on models as users write them?

The files `*models` hold the simulators, and `cases` what each is tried on.
"""

import argparse
import sys
from collections.abc import Callable, Sequence

from benchmarks.targets import show_targets
from report import Report, show_progress

from . import coverage, posteriors
from .cases import NAMES, Case, MissingDataError, load
from .logarithms import positive

PARTS = (*coverage.KINDS, "posterior")
N_DATASETS, N_DRAWS = 400, 5000
_QUICK_MODELS, _QUICK_DATASETS, _QUICK_DRAWS = ("ma2", "two-moons"), 4, 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("trial")
    group.add_argument(
        "--models",
        type=_selection(NAMES),
        help=f"with commas between, of {', '.join(NAMES)}; a prefix such as ricker takes several",
    )
    group.add_argument("--parts", type=_selection(PARTS), help=f"likewise, of {', '.join(PARTS)}")
    group.add_argument("--datasets", type=_count, help=f"for each model ({N_DATASETS})")
    group.add_argument("--draws", type=_count, help=f"of each posterior ({N_DRAWS})")


def run(
    report: Report,
    models: Sequence[str] | None = None,
    parts: Sequence[str] | None = None,
    datasets: int | None = None,
    draws: int | None = None,
) -> None:
    cases = _available(models or (_QUICK_MODELS if report.quick else NAMES))
    parts, targets = parts or PARTS, []
    if kinds := [kind for kind in coverage.KINDS if kind in parts]:
        n_datasets, found = datasets or (_QUICK_DATASETS if report.quick else N_DATASETS), []
        for case in cases:
            own = [kind for kind in kinds if kind != "logarithms" or positive(case.model).any()]
            found.append((case, {kind: coverage.study(case, n_datasets, kind) for kind in own}))
            show_progress(coverage.row(*found[-1]))
        if found:
            report.table("trial-coverage", [coverage.row(*each) for each in found])
        targets += coverage.targets(found)
    if "posterior" in parts:
        n_draws = draws or (_QUICK_DRAWS if report.quick else N_DRAWS)
        rows = []
        for case in (case for case in cases if case.reference):
            row, target = posteriors.compare(case, n_draws, report.quick)
            show_progress(row)
            rows.append(row)
            targets += target
        if rows:
            report.table("trial-posteriors", rows)
    show_targets("Targets of the trial", targets)


def _available(names: Sequence[str]) -> list[Case]:
    cases = []
    for name in names:
        try:
            cases.append(load(name))
        except MissingDataError as error:
            print(f"{name} is skipped. {error}", file=sys.stderr)
    return cases


def _selection(known: Sequence[str]) -> Callable[[str], list[str]]:
    def select(text: str) -> list[str]:
        chosen = []
        for word in text.split(","):
            if not (found := [name for name in known if word and name.startswith(word)]):
                raise argparse.ArgumentTypeError(f"{word!r} is none of {', '.join(known)}")
            chosen += found
        return list(dict.fromkeys(chosen))

    return select


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a positive whole number, not {text!r}")
    return int(text)
