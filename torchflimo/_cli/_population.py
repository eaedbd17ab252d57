"""torchflimo fit --population."""

import sys
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import Population, infer_population
from .._api import plan_job
from .._population import usable_datasets
from ..io import write_table
from ._data import Datasets, Group
from ._messages import printable, say
from ._models import Model
from ._options import FitOptions, OutputOptions, RunOptions, read_values, refuse
from ._outputs import save_plot, use_file_backend
from ._running import execution

_NOT_FOR_A_STUDY = (
    *("n_samples", "n_restarts", "n_starts", "method", "distance", "time_limit", "refine"),
)
_MOST_PANELS = 12


def check_population_options(fitting: FitOptions, running: RunOptions) -> None:
    if not fitting.population:
        refuse("needs --population", shared=fitting.shared)
        return
    options = {name: getattr(fitting, name) for name in _NOT_FOR_A_STUDY}
    refuse("does not apply to --population", **options, checkpoint=running.checkpoint)


def fit_population(
    model: Model, datasets: Datasets, fitting: FitOptions, running: RunOptions
) -> Population:
    group = _one_group(datasets)
    shared = [name.strip() for entry in fitting.shared for name in entry.split(",")]
    options: dict[str, Any] = {"context": group.context, "bounds": model.bounds}
    options["init"] = read_values(fitting.init, "--init") or None
    with execution(running) as how:
        if len(datasets.groups) > 1:
            _refuse_unless_gaps_are_skipped(model, datasets, group, options)
        options |= how | {"n_sim": fitting.n_sim, "max_iter": fitting.max_iter}
        labels = pd.Index(datasets.names, name="dataset")
        return infer_population(group.simulator, Labelled(group.data, labels), shared=shared, **options)
