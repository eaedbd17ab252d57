"""Time torchflimo against its last release and against its peers. Use a quiet machine."""

import argparse
import sys
import time
from collections.abc import Sequence
from importlib import import_module

from benchmarks.targets import show_targets
from command_line import parse

# Modules of benchmarks/. Each has `run(report, device)`, which may return targets. They are
# imported late, because every measuring process imports this file and chooses its own torchflimo.
STANDARD = (
    *("machine", "default_calls", "octiles", "wright_fisher", "first_call", "scaling"),
    *("coupled", "pooling", "lengths", "population"),
)
BY_NAME_ONLY = (
    *("small_batches", "other_peers", "draws", "dimension", "quantiles", "scan", "reading"),
    *("gpu_kernels", "gpu_launches", "functions", "release_defaults", "release_solvers"),
)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="for torchflimo and JAX: cpu or cuda")
    arguments, report = parse(parser, "section", STANDARD, argv, BY_NAME_ONLY)
    targets = []
    for name in arguments.names:
        start = time.perf_counter()
        found = import_module(f"benchmarks.{name}").run(report, arguments.device) or []
        show_targets(f"Targets of {name}", found)
        targets += found
        print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    if len(arguments.names) > 1:
        show_targets("All targets", targets)
    report.finish()


if __name__ == "__main__":
    main()
