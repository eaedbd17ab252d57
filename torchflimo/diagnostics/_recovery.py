"""Recovery studies: simulate from known parameters, fit, and compare."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pandas
from torch import Tensor

from .._api import plan_job, run_fit, simulate
from .._devices import as_tensor
from .._planning import read_theta, resolve_settings
from .._results import Draws, Fit, Result, counted, failures, free_columns, free_names, require
from .._uniforms import resolve_seed

_N_DATASETS = 200
_SHARED_OPTIONS = ("context", "bounds", "n_draw", "seed", "device", "dtype", "given")


class Recovery:
    """Estimates beside the parameters that made their data.

    `recovery` makes one. Build it yourself to judge draws, or a fit to another simulator's data.

    Attributes:
        result: the fit or the draws, for D data sets.
        truth: (D, p); it may be given as (p,) or as a dictionary by name.
    """

    def __init__(self, result: Fit | Draws, truth: Any) -> None:
        require(result, Result, "batch_infer or batch_sample")
        self.result = result._batched()
        n_datasets = len(self.result.status)
        truth = read_theta(truth, list(result.names), "truth").to(result.theta)
        if len(truth) not in (1, n_datasets):
            raise ValueError(f"truth has {len(truth)} rows, for {n_datasets} data sets.")
        if not truth[:, free_columns(result)].isfinite().all():
            raise ValueError(f"truth needs a number for each of {free_names(result)}.")
        lower = truth.new_tensor([lower for lower, _ in result.bounds.values()])
        self.truth = truth.where(~truth.isnan(), lower).expand(n_datasets, -1)

    @property
    def estimate(self) -> Tensor:
        """(D, p) the estimates, or the medians of the draws; NaN where there is none."""
        result = self.result
        return result.quantile(0.5) if isinstance(result, Draws) else result.estimate

    def coverage(self, level: float = 0.95) -> Tensor:
        """(p,) the share of intervals that hold the truth, among data sets with an estimate.

        An estimate without an interval counts as a miss; without any intervals it is NaN.
        """
        lower, upper = self.result.interval(level).unbind(-1)
        covered = ((lower <= self.truth) & (self.truth <= upper)).sum(0).to(lower.dtype)
        return (covered / self.estimate.isfinite().sum(0)).where(~lower.isnan().all(0), math.nan)

    def to_frame(self, level: float = 0.95) -> pandas.DataFrame:
        """A line a free parameter, over the data sets that did not fail.

        Columns:
            bias, bias_stderr: the mean error, and its standard error in this study.
            rmse: the root mean square error.
            width: the median length of the intervals.
            coverage, coverage_stderr: the share of them that hold the truth.
            failed: data sets without an estimate.
        """
        free, names = free_columns(self.result), free_names(self.result)

        def table(values: Tensor) -> pandas.DataFrame:
            return pandas.DataFrame(values[:, free].cpu().numpy(), columns=names, dtype=float)

        errors = table(self.estimate - self.truth)
        coverage = table(self.coverage(level)[None]).iloc[0]
        columns = {
            "bias": errors.mean(),
            "bias_stderr": errors.sem(),
            "rmse": (errors**2).mean() ** 0.5,
            "width": table(self.result.interval(level).diff()[..., 0]).median(),
            "coverage": coverage,
            "coverage_stderr": (coverage * (1 - coverage) / errors.count()) ** 0.5,
            "failed": errors.isna().sum(),
        }
        return pandas.DataFrame(columns).rename_axis("parameter")

    def __repr__(self) -> str:
        head = f"Recovery over {counted(len(self.truth), 'data set')}, with 95% intervals"
        table = self.to_frame().rename_axis(None).to_string(float_format="{:.3g}".format)
        noun = "draw" if isinstance(self.result, Draws) else "inference"
        lines = [head, table, *failures(self.result.status, noun)]
        if isinstance(self.result, Fit) and (count := int(self.result.doubtful.sum())):
            lines.append(f"Doubtful fits: {count:,}. Print the study's result for the reasons.")
        return "\n".join(lines)


def recovery(
    simulator: Callable,
    theta: Any,
    n_datasets: int | None = None,
    *,
    n_units: Any = None,
    **options: Any,
) -> Recovery:
    """Simulate data sets from theta and fit each, to measure bias, error, coverage and failures.

    Args:
        simulator: as in `batch_infer`, like the options.
        theta: (p,), (D, p) or a dictionary by name. The fits are not told it.
        n_datasets: D; by default as many as theta or the context has rows, or else 200.
        n_units: the units in each data set, a number or (D,). It implies `units=True`.
    """
    options = {**options, "seed": resolve_seed(options.get("seed", 0))}
    shared = {name: options[name] for name in _SHARED_OPTIONS if name in options}
    if n_units is not None:
        options["units"] = True
    elif options.get("units") or getattr(simulator, "defaults", {}).get("units"):
        raise ValueError("With units=True, say how many units a data set has, as in n_units=200.")
    if n_datasets is None:
        settings = resolve_settings(simulator, theta, {"bounds": options.get("bounds")})
        n_datasets = _count(
            read_theta(theta, list(settings.bounds), "theta"), shared.get("context"), n_units
        )
    data = simulate(simulator, theta, n_datasets, n_units=n_units, **shared)
    # Failures are part of the answer here, so they raise no warning.
    return Recovery(run_fit(plan_job(simulator, data, options, single=False)), theta)


def _count(theta: Tensor, context: Any, n_units: Any) -> int:
    entries = context.items() if isinstance(context, Mapping) else ()
    shapes = [as_tensor(value, f"context[{name!r}]").shape for name, value in entries]
    shapes += [] if n_units is None else [as_tensor(n_units, "n_units").shape]
    lengths = [shape[0] for shape in shapes if shape]
    return len(theta) if len(theta) > 1 else max(lengths, default=_N_DATASETS)
