"""A genome scan's p-values along the chromosomes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas
from matplotlib.axes import Axes

from ._canvas import ACCENT, INK, array, legend, one_axes, plain, remark

_COLUMNS = ("chromosome", "position", "pvalue", "qvalue")
_GRID = (1500, 400)  # points that share a cell of it cannot be told apart
_GREYS = np.array(["#5c5c5c", "#b0b0b0"])
_GAP = 0.01  # between chromosomes, as a share of the genome
_AXIS_IN_LETTERS = 90


def manhattan(table: Any, *, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
    """Plot -log10 p for each locus, and mark the discoveries.

    Chromosomes stand in order of first appearance. Of points that would hide each other only one is
    drawn, so millions of loci are quick. A p-value of 0 is drawn above all others.

    Args:
        table: a data frame or dictionary with the column "pvalue" (NaN for a locus without a
            test), and any of "chromosome", "position" and "qvalue".
        fdr: the largest q-value of a discovery.
    """
    if not isinstance(table, pandas.DataFrame | Mapping):
        raise TypeError(f"This takes a data frame or a dictionary, not a {type(table).__name__}.")
    columns = {name: _column(table, name) for name in _COLUMNS}
    if columns["pvalue"] is None:
        raise ValueError(f"The table needs a column 'pvalue', and has {list(table)[:20]}.")
    lengths = {name: len(values) for name, values in columns.items() if values is not None}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"Each column needs a value for every locus, but they have {lengths}.")
    p = array(columns["pvalue"])
    if ((p < 0) | (p > 1)).any():
        raise ValueError("p-values must lie between 0 and 1. Pass them without the logarithm.")
    q = np.full(len(p), np.nan) if columns["qvalue"] is None else array(columns["qvalue"])
    place = np.arange(len(p), dtype=float)
    place = place if columns["position"] is None else array(columns["position"])
    codes, names = np.zeros(len(p), dtype=int), [""]
    if columns["chromosome"] is not None:
        codes, names = pandas.factorize(pandas.Series(columns["chromosome"]), use_na_sentinel=False)

    ax = one_axes(ax, (9.0, 3.2))
    ax.set(xlabel="locus" if columns["position"] is None else "position", ylabel=r"$-\log_{10} p$")
    shown = np.isfinite(p) & np.isfinite(place)
    if not shown.all():
        remark(ax, f"{(~shown).sum():,} of {len(p):,} loci have no test")
    if not shown.any():
        return ax
    p, q, x, codes = p[shown], q[shown], place[shown], codes[shown]
    if len(names) > 1:
        x, codes = _lay_out(ax, x, codes, names)
    else:
        ax.xaxis.set_major_formatter("{x:,.12g}")
        ax.locator_params(axis="x", nbins=6)  # room for nine digits
        if columns["chromosome"] is not None:
            ax.set_xlabel(f"{ax.get_xlabel()} on {plain(names[0])}")
    y = -np.log10(np.where(p > 0, p, 1.0))
    y[p == 0] = 1.08 * max(y.max(), 1.0)
    found = q <= fdr
    size = 14 if len(p) < 2000 else 5

    rest = _visible(x, y, ~found & (p > 0))
    for shade, colour in enumerate(_GREYS):
        rows = rest[codes[rest] % 2 == shade]
        ax.scatter(x[rows], y[rows], size, colour, lw=0, rasterized=True)
    if found.any():
        rows = _visible(x, y, found & (p > 0))
        label = f"q ≤ {fdr:g}: {found.sum():,} of {len(p):,}"
        ax.scatter(x[rows], y[rows], 18, ACCENT, marker="D", ec="white", lw=0.3, label=label)
        ax.axhline(y[found].min(), color=INK, ls="--", lw=0.8)
    elif np.isfinite(q).any():
        ax.plot([], [], " ", label=f"no locus has q ≤ {fdr:g}")
    if len(rows := _visible(x, y, p == 0)):
        ax.scatter(x[rows], y[rows], 28, INK, marker="^", lw=0, label="p rounds to 0")
    ax.set_ylim(bottom=0)
    ax.margins(x=0.01)
    legend(ax)
    return ax


def _column(table: Any, name: str) -> Any:
    if isinstance(table, pandas.DataFrame) and name in table.index.names:
        return table.index.get_level_values(name)
    values = table.get(name)
    return values.detach().cpu().numpy() if hasattr(values, "detach") else values


def _lay_out(
    ax: Axes, x: np.ndarray, codes: np.ndarray, names: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Put the chromosomes end to end and label them. Returns new places and codes (n,)."""
    groups = pandas.Series(x).groupby(codes)
    first, last, codes = groups.min(), groups.max(), groups.ngroup().to_numpy()
    spans = (last - first).to_numpy()
    gap = (spans.sum() or 1.0) * min(_GAP, 0.2 / len(spans))
    starts = np.cumsum(spans + gap) - spans - gap
    centres, letter = starts + spans / 2, (starts[-1] + spans[-1]) / _AXIS_IN_LETTERS
    ticks: dict[int, str] = {}
    for index in np.argsort(-spans, kind="stable")[:200]:  # the longest have first claim to room
        name = str(names[first.index[index]])
        if all(
            abs(centres[index] - centres[other]) > letter * (len(name + text) / 2 + 0.5)
            for other, text in ticks.items()
        ):
            ticks[index] = name
    ax.set_xticks(centres[list(ticks)], [plain(name) for name in ticks.values()], size="small")
    ax.set_xlabel("chromosome")
    return x + (starts - first.to_numpy())[codes], codes


def _visible(x: np.ndarray, y: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The indices of one point in each occupied cell of the grid."""
    rows = among.nonzero()[0]
    across, up = (
        ((values[rows] - values.min()) / (np.ptp(values) or 1.0) * cells).astype(int)
        for values, cells in zip((x, y), _GRID, strict=True)
    )
    return rows[~pandas.Series(across * (_GRID[1] + 1) + up).duplicated().to_numpy()]
