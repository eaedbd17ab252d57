"""Recovery studies: estimates against the truth, and how often intervals hold it."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.stats import binom

from .._results import require
from ..diagnostics import Recovery
from ._canvas import (
    ACCENT,
    GREY,
    INK,
    LINES,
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
from ._estimates import histogram

_LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])


def recovery(
    study: Recovery, names: Names = None, *, level: float = 0.95, axes: Any = None
) -> np.ndarray:
    """Plot estimates against the truth, a panel for each parameter. Returns the axes (len(names),).

    Where the truth is one value, the panel is a histogram.

    Args:
        study: from `diagnostics.recovery`.
        names: the parameters; by default all that are not fixed.
        level: of the intervals whose misses are marked.
    """
    require(study, Recovery, "diagnostics.recovery")
    columns = chosen(study.result, names)
    truth, estimate = array(study.truth), array(study.estimate)
    lower, upper = np.moveaxis(array(study.result.interval(level)), -1, 0)
    missed = (truth < lower) | (truth > upper)
    axes = panels(axes, len(columns), (3.2, 3.0))
    labelled = set()
    for ax, column in zip(axes, columns, strict=True):
        name, x, y = plain(study.result.names[column]), truth[:, column], estimate[:, column]
        if constant := bool(np.ptp(x) == 0):
            ax.set_xlabel(f"estimate of {name}")
            histogram(ax, y, x)
        else:
            ax.set(xlabel=f"true {name}", ylabel=f"estimate of {name}")
            _against_truth(ax, x, y, missed[:, column], level)
        if constant not in labelled:
            labelled.add(constant)
            legend(ax, 2)
    return axes


def _against_truth(
    ax: Axes, truth: np.ndarray, estimate: np.ndarray, missed: np.ndarray, level: float
) -> None:
    ends, size = [truth.min(), truth.max()], 3.0 if len(truth) <= 1000 else 1.5
    dots: dict[str, Any] = {"rasterized": len(truth) > 5000, "linestyle": ""}
    ax.plot(truth[~missed], estimate[~missed], marker="o", c=ACCENT, ms=size, mew=0, **dots)
    label = f"{100 * level:g}% interval misses" if missed.any() else None
    ax.plot(truth[missed], estimate[missed], marker="x", c=INK, ms=1.5 * size, label=label, **dots)
    ax.plot(ends, ends, color=INK, ls="--", lw=1, label="truth")
    if (failed := np.isnan(estimate)).any():
        floor = np.full(failed.sum(), 0.03)
        ax.plot(truth[failed], floor, "|", color=INK, transform=ax.get_xaxis_transform())
        remark(ax, f"{failed.sum():,} of {len(truth):,} failed, at the ticks")


def coverage(study: Recovery, names: Names = None, *, ax: Axes | None = None) -> Axes:
    """Plot how much more often intervals hold the truth than their level promises.

    Below the band they are too narrow. The arguments are those of `recovery`.
    """
    require(study, Recovery, "diagnostics.recovery")
    columns = chosen(study.result, names)
    found = int(study.estimate[:, columns].isfinite().all(1).sum())
    shares = np.stack([array(study.coverage(float(level))) for level in _LEVELS])
    if found and np.isnan(shares[:, columns]).all():
        raise ValueError("This study has no intervals. Run it with uncertainty=True.")
    ax = one_axes(ax)
    if found:
        fine = np.linspace(_LEVELS[0], _LEVELS[-1], 90)
        band = 100 * (np.array(binom.interval(0.95, found, fine)) / found - fine)
        ax.fill_between(100 * fine, *band, color=PALE, lw=0, label="chance, 95% of the time")
    ax.axhline(0.0, color=GREY, lw=0.8)
    for column, line, marker in zip(columns, cycle(LINES), cycle("os^vDPX")):
        name, excess = plain(study.result.names[column]), 100 * (shares[:, column] - _LEVELS)
        ax.plot(100 * _LEVELS, excess, marker=marker, ms=4, lw=1, label=name, **line)
    ax.set(xlabel="level of the interval (%)", ylabel="coverage minus level (points)")
    legend(ax, 5)
    if failed := len(study.truth) - found:
        remark(ax, f"{failed:,} of {len(study.truth):,} failed")
    return ax
