"""Time torchflimo and its peers: every section, or those named. Use a quiet machine."""

import argparse
import sys
import time
from collections.abc import Sequence
from importlib import import_module

from command_line import parse

# Modules of benchmarks/. Each has `run(report, device)`, which may return targets.
SECTIONS = (
    *("machine", "octiles", "wright_fisher", "scaling", "default_calls", "compiling"),
    *("draws", "dimension", "quantiles", "scan"),
)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="for torchflimo and JAX: cpu or cuda")
    arguments, report = parse(parser, "section", SECTIONS, argv)
    # Not at the top: every measuring process imports this file, and its imports are timed.
    from benchmarks.targets import report_targets

    targets = []
    for name in arguments.names:
        start = time.perf_counter()
        targets += import_module(f"benchmarks.{name}").run(report, arguments.device) or []
        print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    report_targets(report, targets, partial=len(arguments.names) < len(SECTIONS))


if __name__ == "__main__":
    main()
