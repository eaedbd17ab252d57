"""The arguments that benchmark.py and reproduce.py share."""

import argparse
from collections.abc import Sequence

from report import Report


def parse(
    parser: argparse.ArgumentParser,
    kind: str,
    standard: Sequence[str],
    argv: Sequence[str] | None,
    by_name_only: Sequence[str] = (),
) -> tuple[argparse.Namespace, Report]:
    """Add `[KIND ...] [--quick] [--write]` and parse. `names` is what to run."""
    shown = {name.replace("_", "-"): name for name in (*standard, *by_name_only)}
    usual, others = (", ".join(names).replace("_", "-") for names in (standard, by_name_only))
    choices = f"by default {usual}" + (f"; only by name {others}" if others else "")
    parser.add_argument("names", nargs="*", metavar=kind.upper(), help=choices)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="tiny sizes, to see that the code runs")
    mode.add_argument("--write", action="store_true", help="put tables and figures into docs/")
    arguments = parser.parse_intermixed_args(argv)
    names = [name.replace("_", "-") for name in arguments.names or standard]
    if unknown := [name for name in names if name not in shown]:
        parser.error(f"there is no {kind} {unknown[0]!r}; choose from {', '.join(shown)}")
    arguments.names = [shown[name] for name in dict.fromkeys(names)]
    return arguments, Report(quick=arguments.quick, write=arguments.write)
