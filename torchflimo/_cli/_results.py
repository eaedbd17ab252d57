"""The results of a file's groups, joined in the file's order: as tables, text and a plot."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from .. import Draws, Fit, Status
from .._fitting import blank_fit
from .._results import Result, job_of, status_names
from ._data import Datasets
from ._messages import note, printable

_MOST_PANELS = 12


def join(datasets: Datasets, results: list[Any]) -> Any:
    """One Fit or Draws for all D data sets. Those of no group have the status INVALID_DATA."""
    first: Result = results[0]
    if len(first.status) == len(datasets.names):
        return first
    if any(result.names != first.names for result in results):
        raise ValueError("The model's parameters depend on the length. Fit each length apart.")
    joined: dict[str, Any] = {}
    neutral = blank_fit(job_of(first).engine, len(datasets.names)) if isinstance(first, Fit) else {}
    for name, example in first._tensors().items():
        if all(name in result._tensors() for result in results):
            blank = torch.nan if example.is_floating_point() else 0
            blank = Status.INVALID_DATA if name == "status" else blank
            joined[name] = example.new_full((len(datasets.names), *example.shape[1:]), blank)
            if name in neutral:
                joined[name].copy_(neutral[name])
            for group, result in zip(datasets.groups, results, strict=True):
                joined[name][group.rows] = getattr(result, name)
    return replace(first, _job=None, **joined)


def estimates_table(datasets: Datasets, result: Fit | Draws, level: float) -> pd.DataFrame:
    """A line a data set: its status, each parameter with its error and interval, and any doubt."""
    frame = result.to_frame(level) if isinstance(result, Fit) else _summarise(result, level)
    if taken := frame.columns.intersection(["dataset", *datasets.columns]).tolist():
        raise ValueError(f"Two columns would be named {taken[0]!r}. Rename that parameter.")
    frame.insert(0, "dataset", datasets.names)
    frame = frame.assign(**datasets.columns)
    if isinstance(result, Fit):
        for name in ("doubtful", "misfit_pvalue"):
            if name not in frame:  # a parameter of that name keeps its column
                frame[name] = getattr(result, name).cpu().numpy()
    return frame


def _summarise(draws: Draws, level: float) -> pd.DataFrame:
    """The median, standard deviation and equal-tailed interval, in the columns of a point fit."""
    weights = draws.weights[..., None]  # (D, n_samples, 1)
    theta = draws.theta.where(weights > 0, 0.0)
    mean = (weights * theta).sum(1, keepdim=True)
    spread = (weights * (theta - mean).square()).sum(1).sqrt()
    values = torch.cat(
        [draws.quantile(0.5)[..., None], spread[..., None], draws.interval(level)], -1
    )
    status = draws.status[:, 0].masked_fill(draws.ess > 0, Status.CONVERGED)
    columns: dict[str, Any] = {
        "status": status_names(status),
        "loss": draws.loss.where(draws.converged, torch.nan).nanmedian(1).values.cpu().numpy(),
    }
    for name, block in zip(draws.names, values.cpu().numpy().transpose(1, 2, 0), strict=True):
        suffixes = ("", "_stderr", "_lower", "_upper")
        columns |= {name + suffix: column for suffix, column in zip(suffixes, block, strict=True)}
    return pd.DataFrame(columns | {"effective_samples": draws.ess.cpu().numpy()})


def draws_table(datasets: Datasets, draws: Draws) -> pd.DataFrame:
    frame = draws.to_frame().reset_index()
    frame["dataset"] = pd.Categorical(datasets.names)[frame["dataset"].to_numpy()]
    return frame


def as_text(table: pd.DataFrame, result: Fit | Draws, level: float) -> str:
    """For reading: each estimate with its interval, and the result's own remarks."""
    if len(table) == 1 and level == 0.95:
        return repr(result)
    return interval_lines(table, result.names, level) + f"\n\n{result!r}" * (len(table) > 1)


def interval_lines(table: pd.DataFrame, names: Sequence[str], level: float) -> str:
    """A line a data set, with these parameters."""
    shown = (
        table[["dataset", "status"]].astype(str).map(lambda text: printable(" ".join(text.split())))
    )
    for name in names:
        numbers = table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
        shown[f"{name} [{100 * level:g}% interval]"] = [
            "-" if np.isnan(row[0]) else "{:.4g} [{:.4g}, {:.4g}]".format(*row) for row in numbers
        ]
    return shown.to_string(index=False)


def draw_plot(datasets: Datasets, result: Fit | Draws, level: float) -> Any:
    """One data set under its fit, or its marginals; for several, their estimates."""
    from .. import plot

    free = [name for name, (lower, upper) in result.bounds.items() if lower < upper]
    if isinstance(result, Fit) and len(datasets.names) == 1:
        return plot.fit(result, level=level)
    if len(free) > _MOST_PANELS:
        note(f"The plot shows the first {_MOST_PANELS} of {len(free):,} parameters.")
    if isinstance(result, Draws) and len(datasets.names) == 1:
        return plot.marginals(result, free[:_MOST_PANELS], level=level)
    return plot.estimates(result, free[:_MOST_PANELS], labels=datasets.names, level=level)
