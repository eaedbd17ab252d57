"""torchflimo fit --population."""

import sys
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from .. import Population
from .._api import run_population
from ..io import write_table
from ._data import Datasets, Group
from ._messages import say
from ._models import ModelChoice
from ._options import FitOptions, OutputOptions, RunOptions, read_values, refuse
from ._outputs import save_plot, use_file_backend
from ._results import interval_lines
from ._running import execution

_NOT_FOR_A_STUDY = (
    *("n_samples", "n_restarts", "n_starts", "method", "distance", "time_limit", "refine"),
)
_MOST_PANELS = 12
_NOT_CONVERGED = 1


def check_population_options(fitting: FitOptions, running: RunOptions) -> None:
    if not fitting.population:
        refuse("needs --population", shared=fitting.shared)
        return
    options = {name: getattr(fitting, name) for name in _NOT_FOR_A_STUDY}
    refuse("does not apply to --population", **options, checkpoint=running.checkpoint)


def run_study(
    model: ModelChoice,
    datasets: Datasets,
    fitting: FitOptions,
    running: RunOptions,
    output: OutputOptions,
    save: Path | None,
) -> int:
    result = _fit(model, datasets, fitting, running)
    if save is not None:
        result.save(save.expanduser())
    _write(datasets, result, output)
    return 0 if result.converged else _NOT_CONVERGED


def _fit(
    model: ModelChoice, datasets: Datasets, fitting: FitOptions, running: RunOptions
) -> Population:
    group = _one_group(datasets)
    options: dict[str, Any] = {"context": group.context, "bounds": model.bounds}
    options |= {"n_sim": fitting.n_sim, "max_iter": fitting.max_iter}
    options |= {"summary": fitting.summary, "units": fitting.units or None}
    options["init"] = read_values(fitting.init, "--init") or None
    shared = [name.strip() for entry in fitting.shared for name in entry.split(",")]
    with execution(running) as how:
        index = pd.Index(datasets.names, name="dataset")
        vet = partial(_refuse_unless_gaps_are_skipped, model, datasets)
        arguments = (shared, None, None)
        return run_population(group.simulator, group.data, arguments, options | how, index, vet)


def _write(datasets: Datasets, result: Population, output: OutputOptions) -> None:
    """The table has a line for each data set, and the population itself is printed."""
    table = result.each.to_frame(output.level).reset_index().assign(**datasets.columns)
    text, out = result._describe(output.level), output.out
    if out not in (None, "-"):
        write_table(table, out, output.format)
    try:
        if output.plot is not None:
            from .. import plot

            use_file_backend()
            shown = result.each._varying()[:_MOST_PANELS]
            with redirect_stdout(sys.stderr):
                save_plot(plot.population(result, shown, level=output.level), output.plot)
    finally:
        if out == "-":
            write_table(table, out, output.format)
            say(text)
        elif out is None:
            print(interval_lines(table, result.each._varying(), output.level), text, sep="\n\n")
        else:
            print(text)


def _one_group(datasets: Datasets) -> Group:
    """All the data sets under the longest's simulator. What they lack is NaN."""
    longest, count = datasets.groups[0], len(datasets.names)
    if len(longest.rows) == count:
        return longest
    data = np.full((count, longest.length), np.nan)
    for group in datasets.groups:
        data[group.rows, : group.length] = group.data.reshape(len(group.rows), -1)
    return Group(np.arange(count), longest.simulator, data.reshape(count, *longest.data.shape[1:]))


def _refuse_unless_gaps_are_skipped(model: ModelChoice, datasets: Datasets, usable: Tensor) -> None:
    shorter = [group.rows for group in datasets.groups[1:]]
    if shorter and not np.isin(np.concatenate(shorter), usable.numpy()).any():
        raise ValueError(
            f"The data sets differ in length, and the summary of {model.name} does not skip what "
            "the shorter ones lack. For --population, give them one length, or write the summary "
            "so that it skips NaN."
        )
