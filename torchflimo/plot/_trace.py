"""The paths that the solver took."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._results import Fit, require_fit
from ._canvas import ACCENT, INK, Names, array, chosen, legend, panels, plain, remark, whole_ticks

_MOST_PATHS = 50
_DECADES = 12  # of the loss; an exact match falls to rounding errors, or to 0


def trace(fit: Fit, names: Names = None, *, axes: Any = None) -> np.ndarray:
    """Plot the loss and each parameter by iteration. Returns the axes (1 + len(names),).

    Each inference is a line, dashed if it failed. Of many, 50 are shown, up to half of them
    failures. Under the optimal distance the loss jumps where the weights are updated.

    Args:
        fit: made with `trace=True`.
        names: the parameters; by default all that are not fixed.
    """
    require_fit(fit)
    if fit.trace is None:
        raise ValueError("This fit kept no trace. Fit again with trace=True.")
    columns, good = chosen(fit, names), fit.converged.flatten().cpu().numpy()
    failed, sound = (~good).nonzero()[0], good.nonzero()[0]
    failed = failed[: max(_MOST_PATHS // 2, _MOST_PATHS - len(sound))]
    rows = np.concatenate([sound[: _MOST_PATHS - len(failed)], failed])
    paths = array(fit.trace.flatten(0, -3)[rows.tolist()])  # (rows, steps, p + 1)
    paths = np.where(np.isfinite(paths), paths, np.nan)
    losses = paths[..., -1][~np.isnan(paths[..., -1])]

    axes = panels(axes, 1 + len(columns))
    if len(losses) and losses.min() >= 0 and losses.max() > 0:
        paths[..., -1] = paths[..., -1].clip(min=np.nanmin(paths[:, 0, -1]) * 10.0**-_DECADES)
        axes[0].set_yscale("log")
    titles = ["loss", *(plain(fit.names[column]) for column in columns)]
    for ax, column, title in zip(axes, [-1, *columns], titles, strict=True):
        for path, converged in zip(paths[..., column], good[rows], strict=True):
            _path(ax, path[~np.isnan(path)], converged, alone=len(rows) <= 5)
        ax.set(xlabel="iteration", ylabel=title)
        whole_ticks(ax.xaxis)
    legend(axes[0], 2)
    if not good.all():
        remark(axes[0], f"{(~good).sum():,} of {len(good):,} failed")
    if len(rows) < len(good):
        remark(axes[0], f"{len(rows)} of {len(good):,} are shown")
    return axes


def _path(ax: Axes, values: np.ndarray, converged: bool, alone: bool) -> None:
    if not len(values):
        return
    label, line, colour = ("converged", "o-", ACCENT) if converged else ("failed", "x--", INK)
    alpha = 1.0 if alone or not converged else 0.5
    ax.plot(values, line, color=colour, lw=1, ms=4, markevery=[-1], alpha=alpha, label=label)
