"""The arguments that benchmark.py and reproduce.py share."""

import argparse
from collections.abc import Sequence

from report import Report


def parse(
    parser: argparse.ArgumentParser, kind: str, known: Sequence[str], argv: Sequence[str] | None
) -> tuple[argparse.Namespace, Report]:
    """Add `[KIND ...] [--quick] [--write]` and parse. `names` is what to run: all by default."""
    shown = {name.replace("_", "-"): name for name in known}
    parser.add_argument("names", nargs="*", metavar=kind.upper(), help=f"of {', '.join(shown)}")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="tiny sizes, to see that the code runs")
    mode.add_argument("--write", action="store_true", help="put tables and figures into docs/")
    arguments = parser.parse_intermixed_args(argv)
    names = [name.replace("_", "-") for name in arguments.names] or list(shown)
    if unknown := [name for name in names if name not in shown]:
        parser.error(f"there is no {kind} {unknown[0]!r}; choose from {', '.join(shown)}")
    arguments.names = [shown[name] for name in dict.fromkeys(names)]
    return arguments, Report(quick=arguments.quick, write=arguments.write)
