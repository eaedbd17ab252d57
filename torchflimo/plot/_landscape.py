"""The loss around a fit, along one or two parameters."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from torch import Tensor

from .._devices import own_torch_state
from .._estimation import given_scatter
from .._landscape import Landscape, inverse_covariance
from .._planning import Engine
from .._results import Fit, chunks, free_names, job_of, require_fit
from .._uniforms import check_count
from ._canvas import (
    PALE,
    Names,
    array,
    chosen,
    elements,
    legend,
    next_line,
    one_axes,
    one_dataset,
    plain,
    remark,
)

_HIGH_LOSS = 500
_REACH = 4.0  # standard errors on each side
_SHADES = LinearSegmentedColormap.from_list("shades", [PALE, "white"])
_GROUP = "landscape"


@own_torch_state()
def landscape(
    fit: Fit,
    names: Names = None,
    *,
    limits: Mapping[str, tuple[float, float]] | None = None,
    n_points: int | None = None,
    restart: int = 0,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the loss as a curve in one parameter or as contours in two, and mark the fit's end.

    The other parameters stay where the fit ended. A further call on the same axes keeps their
    limits and takes another line style, so an exact and a relaxed model can be seen together.

    Args:
        fit: for one data set. If it failed, the plot may show why.
        names: one or two parameters, or a vector of two; by default the first two free ones.
        limits: (lower, upper) by name; by default four standard errors each way.
        n_points: along each axis: 301 for a curve and 41 for contours.
        restart: whose uniforms make the landscape.
        label: for the legend.
    """
    require_fit(fit)
    fit, free = one_dataset(fit), free_names(fit)
    columns = chosen(fit, free[:2] or None if names is None else names)
    names = [fit.names[column] for column in columns]
    if len(names) > 2 or len(set(names) & set(free)) < len(names):
        raise ValueError(f"Choose one or two of the free parameters {free[:20]}, not {names}.")
    by_element_last = sorted((limits or {}).items(), key=lambda item: item[0] in names)
    limits = {each: ends for name, ends in by_element_last for each in elements(fit, [name])}
    if unknown := [name for name in limits if name not in names]:
        raise ValueError(f"limits names {unknown}, but the plot shows {names}.")
    if restart not in range(len(fit.status)):
        raise ValueError(f"restart must be below n_restarts, {len(fit.status)}, not {restart!r}.")
    n_points = (301, 41)[len(names) - 1] if n_points is None else n_points
    check_count("n_points", n_points, 3)

    engine, row, x = _row(fit, restart)
    centre, ranges = array(engine.objective.space.to_theta(x)[0]), []
    for axis, (name, column) in enumerate(zip(names, columns, strict=True)):
        wanted = limits.get(name)
        if wanted is None and ax is not None and any(a.get_gid() == _GROUP for a in ax.lines):
            wanted = (ax.get_xlim(), ax.get_ylim())[axis]
        ranges.append(_range(name, fit.bounds[name], wanted, centre[column], fit.stderr[column]))
    ticks = [np.linspace(*ends, n_points) for ends in ranges]
    grid = np.stack(np.meshgrid(*ticks), -1)
    points = x.repeat(grid[..., 0].size, 1)
    points[:, [free.index(name) for name in names]] = x.new_tensor(grid).flatten(0, -2)
    loss = _losses(engine, row, points).reshape(grid.shape[:-1])

    ax = one_axes(ax, (5.0, 3.6) if len(names) == 1 else (5.0, 4.2))
    style = next_line(ax, _GROUP)
    if len(names) == 1:
        ax.plot(ticks[0], loss, lw=1.4, label=label, **style)
        end = (centre[columns[0]], _losses(engine, row, x)[0])
        ax.set(xlim=ranges[0], xlabel=plain(names[0]), ylabel="loss")
        if engine.settings.distance.simulates_weights and np.nanmax(loss, initial=0) > _HIGH_LOSS:
            ax.set_yscale("symlog", linthresh=10)  # or the confidence region would be a flat line
    else:
        _contours(ax, ticks, loss, label or "loss above its minimum", style)
        end = tuple(centre[columns])
        ax.set(xlim=ranges[0], ylim=ranges[1], xlabel=plain(names[0]), ylabel=plain(names[1]))
    if fit.loss[restart].isfinite():
        marker, meaning = ("o", "estimate") if fit.converged[restart] else ("X", "failed here")
        ax.plot(*end, marker, color=style["color"], mec="white", ms=8, zorder=3, label=meaning)
    if missing := np.isnan(loss).sum():
        remark(ax, f"the loss is not finite at {missing:,} of {loss.size:,} points")
    legend(ax)
    return ax


def _row(fit: Fit, restart: int) -> tuple[Engine, Landscape, Tensor]:
    """The restart's landscape, under the weights of the point (1, q) where it ended or began."""
    job = job_of(fit)
    engine, inputs = job.engine, next(chunks(job)).inputs
    observations, space = engine.observe(inputs), engine.objective.space
    first = torch.zeros(1, dtype=torch.int64, device=inputs.data.device)
    row = engine.landscape(inputs, observations, first, first + restart)
    x = space.to_free(fit.theta[restart][None])
    for fallback in (observations.start, space.interior):
        x = x if fallback is None else x.where(x.isfinite(), fallback)
    if engine.settings.distance.simulates_weights:
        scatter = given_scatter(row) or engine.pilot.scatter(row, x, engine.plan.full_covariance)
        weights = inverse_covariance(scatter)
        row = row.whitened(weights) if weights.scale.isfinite().all() else row
    return engine, row, x


def _range(
    name: str, bounds: tuple[float, float], wanted: Any, centre: float, stderr: Tensor
) -> tuple[float, float]:
    """The part of the bounds to show."""
    if wanted is None:
        reach = _REACH * float(stderr)
        if not 0 < reach < math.inf:
            boxed = math.isfinite(bounds[1] - bounds[0])
            reach = math.inf if boxed else max(abs(centre), 1.0)
        wanted = (centre - reach, centre + reach)
    lower, upper = max(wanted[0], bounds[0]), min(wanted[1], bounds[1])
    if not -math.inf < lower < upper < math.inf:
        raise ValueError(
            f"The limits of {name!r} are {tuple(wanted)}, but must be a finite (lower, upper) that "
            f"overlaps its bounds {bounds}."
        )
    return lower, upper


def _losses(engine: Engine, row: Landscape, points: Tensor) -> np.ndarray:
    """At points (N, q) -> (N,), NaN where it is not finite."""
    parts = points.split(engine.plan.rows_at_once)
    first = torch.zeros(len(parts[0]), dtype=torch.int64, device=points.device)
    rows = row.take(first)
    losses = [(rows if len(x) == len(first) else row.take(first[: len(x)])).loss(x) for x in parts]
    return array(torch.cat(losses).nan_to_num(math.nan, math.nan, math.nan))


def _contours(
    ax: Axes, ticks: list[np.ndarray], loss: np.ndarray, label: str, style: dict[str, Any]
) -> None:
    """Levels rise from the least loss in steps of 1, 3, 10, ..."""
    first = not any(line.get_gid() == _GROUP for line in ax.lines)
    ax.plot([], [], lw=1.2, label=label, **style)
    known = loss[np.isfinite(loss)]
    if not len(known) or np.ptp(known) == 0:
        return
    rise = np.ma.masked_invalid(loss - known.min())
    low, high = np.quantile(rise.compressed()[rise.compressed() > 0], [0.01, 0.9])
    powers = 10.0 ** np.arange(math.floor(math.log10(low)) - 1, math.ceil(math.log10(high)) + 1)
    levels = np.outer(powers, [1, 3]).ravel()
    levels = levels[(levels >= min(low, high / 4)) & (levels <= high)][:7]
    if first:
        shades = _SHADES(np.linspace(0, 1, len(levels) + 1)[:-1])
        ax.contourf(*ticks, rise, [0, *levels], colors=shades)
    inks = {"colors": style["color"], "linestyles": style["linestyle"], "linewidths": 1.0}
    ax.clabel(ax.contour(*ticks, rise, levels, **inks), fmt="%g", fontsize="x-small")
