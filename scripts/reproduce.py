"""Run the paper's experiments and ours: every module of experiments/, or those named."""

import argparse
import pkgutil
import sys
import time
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from command_line import parse
from experiments import efficiency, trial

_FOLDER = Path(__file__).with_name("experiments")
EXPERIMENTS = [
    module.name
    for module in pkgutil.iter_modules([str(_FOLDER)])
    if not module.name.startswith("_")
]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    trial.add_arguments(parser)
    efficiency.add_arguments(parser)
    arguments, report = parse(parser, "experiment", EXPERIMENTS, argv)
    for name in arguments.names:
        start = time.perf_counter()
        if name == "trial":
            trial.run(
                report, arguments.models, arguments.parts, arguments.datasets, arguments.draws
            )
        elif name == "efficiency":
            efficiency.run(report, arguments.studies, arguments.datasets)
        else:
            import_module(f"experiments.{name}").run(report)
        print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    report.finish()


if __name__ == "__main__":
    main()
