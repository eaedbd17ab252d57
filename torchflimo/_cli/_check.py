"""torchflimo check."""

import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from typing import Any

import numpy as np

from .. import check_simulator
from .._landscape import resolve_bounds
from ..io import counted, listed
from ._data import Datasets, read_datasets
from ._models import OWN, WRIGHT_FISHER, ModelChoice, find_model
from ._options import ColumnOptions, FileOptions, ModelOptions, refuse

_USUAL_LENGTH = 100


def run_check(
    model_name: str,
    file: str | None,
    n_obs: int | None,
    gradients: bool | None,
    columns: ColumnOptions,
    reading: FileOptions,
    modelling: ModelOptions,
) -> int:
    lines = []
    with redirect_stdout(sys.stderr):
        model = find_model(model_name, modelling)
        gradients = model.kind == OWN if gradients is None else gradients
        data, context = None, {}
        if file is None:
            simulator = _without_data(model, n_obs, asdict(columns) | asdict(reading))
        else:
            refuse("is for checks without a file", n_obs=n_obs)
            datasets = read_datasets(model, file, columns, reading)
            lines.append(_describe(datasets))
            group = datasets.groups[0]
            # The most varied data set, as one without information has no finite summaries.
            values = np.nan_to_num(group.data[:1000].reshape(-1, group.length))
            row = int((np.diff(np.sort(values)) != 0).sum(1).argmax())
            simulator, data = group.simulator, group.data[row]
            context = {name: values[row] for name, values in group.context.items()}
        check_simulator(simulator, data, context=context, bounds=model.bounds, gradients=gradients)
    bounds = resolve_bounds(getattr(simulator, "bounds", None), model.bounds)
    ranges = [f"{name} in [{low:g}, {high:g}]" for name, (low, high) in bounds.items()]
    lines.append(f"Parameters: {', '.join(ranges[:20])}{', ...' * (len(ranges) > 20)}.")
    lines.append(f"{model.name} passed every check{'' if gradients else ' (not of gradients)'}.")
    print("\n".join(lines))
    return 0


def _without_data(model: ModelChoice, n_obs: int | None, file_options: dict[str, Any]) -> Any:
    refuse("needs a file", **file_options)
    if model.kind == WRIGHT_FISHER:
        raise ValueError("wright-fisher takes its times and sample sizes from a file. Name one.")
    if not model.takes_length:
        refuse(f"does not apply to {model.name}", n_obs=n_obs)
    return model.build(n_obs or _USUAL_LENGTH)


def _describe(datasets: Datasets) -> str:
    shortest, longest = datasets.groups[-1].length, datasets.groups[0].length
    lengths = f"{shortest:,} to " * (shortest < longest) + counted(longest, "value")
    n_usable = sum(len(group.rows) for group in datasets.groups)
    unusable = len(datasets.names) - n_usable
    return (
        f"Read {counted(n_usable, 'data set')} of {lengths}"
        + f", and {unusable:,} that cannot be fitted" * bool(unusable)
        + f": {listed(datasets.names)}."
    )
