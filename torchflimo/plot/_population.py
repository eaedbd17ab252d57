"""A study's data sets, before and after pooling."""

from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from .._results import Members, Population, require
from ._canvas import (
    ACCENT,
    GREY,
    INK,
    MOST_PANELS,
    PALE,
    Names,
    array,
    chosen,
    legend,
    one_axes,
    panels,
    plain,
    remark,
)

_MOST_ROWS = 40
_MARGIN = 0.5  # of the width of all intervals: estimates alone that lie farther out are not drawn


def population(
    result: Population, names: Names = None, *, level: float = 0.95, axes: Any = None
) -> np.ndarray:
    """Plot each data set's estimate alone and pooled, over the range of its population.

    There is a panel for each parameter, in which the data sets are sorted. Of more than 40, an
    evenly spaced 40 are shown. Returns the axes (len(names),).

    Args:
        result: from `infer_population`.
        names: the parameters; by default those that are not shared, if there are any.
        level: of the intervals, and the share of the population in its range.
    """
    require(result, Population, "infer_population")
    each: Any = result.each
    varying = each._varying()
    columns = chosen(each, varying if names is None and len(varying) <= MOST_PANELS else names)
    rows = _rows_shown(each)
    reach = NormalDist().inv_cdf(0.5 + level / 2) * each._spread
    values = {
        "alone": array(each.unpooled),
        "pooled": array(each.estimate),
        "interval": array(each.interval(level)),
        "band": np.stack([array(each._natural(each._mean + s * reach)) for s in (-1, 0, 1)], -1),
    }
    height = max(2.8, 1.4 + 0.13 * len(rows))
    if axes is None and len(columns) == 1:
        axes = one_axes(None, (5.0, height))
    axes = panels(axes, len(columns), (3.6, height))
    for ax, column in zip(axes, columns, strict=True):
        name = each.names[column]
        order = rows[np.lexsort((values["pooled"][rows, column], values["band"][rows, column, 1]))]
        ax.set_xscale("log" if each.scales[name] == "log" else "linear")
        hidden = _draw(ax, level, **{key: part[order, column] for key, part in values.items()})
        _plain_ticks(ax)
        labels = order if each._index is None else each._index[order]
        marks = np.where(array(each.outlying)[order], " (outlying)", "")
        ticks = [plain(label) + mark for label, mark in zip(labels, marks, strict=True)]
        ax.set_yticks(range(len(order)), ticks, size="x-small")
        ax.set(xlabel=plain(name), ylabel="data set", ylim=(len(order) - 0.5, -0.5))
        notes = [f"{len(rows)} of {len(each):,} data sets"] * (len(rows) < len(each))
        remark(ax, ", ".join(notes + [f"{hidden} alone failed or off the axis"] * bool(hidden)))
    legend(axes[0], 2)
    return axes


def _rows_shown(each: Members) -> np.ndarray:
    """Positions of data sets that were fitted alone too, if they are too many to show all."""
    rows = np.flatnonzero(np.isfinite(array(each.estimate)).all(1))
    alone = rows[np.isfinite(array(each.unpooled)[rows]).all(1)]
    if len(rows) <= _MOST_ROWS:
        return rows
    rows = alone if len(alone) else rows
    return rows[np.unique(np.arange(_MOST_ROWS) * len(rows) // _MOST_ROWS)]


def _plain_ticks(ax: Axes) -> None:
    """A logarithmic axis of a decade or two reads better without powers of ten."""
    lower, upper = ax.get_xlim()
    if ax.get_xscale() == "log" and upper < 1000 * lower:
        few = MaxNLocator(5) if upper < 8 * lower else LogLocator(subs=(1, 2, 5))
        ax.xaxis.set(major_locator=few, major_formatter="{x:g}", minor_locator=NullLocator())


def _draw(
    ax: Axes,
    level: float,
    alone: np.ndarray,
    pooled: np.ndarray,
    interval: np.ndarray,
    band: np.ndarray,
) -> int:
    """From (n,), (n,), (n, 2) and (n, 3). Returns how many estimates alone are off the axis."""
    rows = np.arange(len(pooled))
    edges, band = np.repeat(rows, 2) + np.tile([-0.5, 0.5], len(rows)), band.repeat(2, 0)
    share = f"{100 * level:g}%"
    ax.fill_betweenx(edges, band[:, 0], band[:, 2], fc=PALE, lw=0, label=f"{share} of population")
    ax.plot(band[:, 1], edges, color=GREY, lw=1, label="its median")
    ax.hlines(rows, *interval.T, color=ACCENT)
    ax.plot(pooled, rows, "o", color=INK, ms=3.5, label=f"pooled, {share} interval")
    axis = ax.xaxis.get_transform()
    drawn = axis.transform(np.concatenate([band.ravel(), interval.ravel()]))
    drawn = drawn[np.isfinite(drawn)]
    margin = _MARGIN * np.ptp(drawn) if (band[:, 0] < band[:, 2]).any() else np.inf
    place = axis.transform(alone)
    if ax.get_xscale() == "log":
        place = np.where(alone > 0, place, np.nan)
    near = (place >= drawn.min() - margin) & (place <= drawn.max() + margin)
    ax.plot(alone[near], rows[near], "x", color=INK, ms=4.5, mew=0.9, label="alone")
    return int((~near).sum())
