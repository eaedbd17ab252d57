"""What the plots share: inks, panels, and reading results as arrays."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._landscape import vector_columns
from .._planning import read_theta
from .._results import Result, free_names

# They differ in lightness, and always come with a marker or line style of their own.
INK, ACCENT, PALE, GREY = "#1b1b1b", "#1f6fb2", "#c3d9ec", "#8c8c8c"
LINES: tuple[dict[str, Any], ...] = (
    {"color": ACCENT, "linestyle": "-"},
    {"color": INK, "linestyle": "--"},
    {"color": "#d9730d", "linestyle": "-."},
    {"color": GREY, "linestyle": ":"},
)
MOST_PANELS = 12

Names = str | Sequence[str] | None
AnyResult = TypeVar("AnyResult", bound=Result)


def new_axes(n_rows: int, n_columns: int, size: tuple[float, float], **options: Any) -> np.ndarray:
    """A new figure's axes (n_rows, n_columns), each of this size in inches."""
    from matplotlib import pyplot  # choosing a backend can wait until a figure is needed

    inches = (size[0] * n_columns, size[1] * n_rows)
    return pyplot.subplots(
        n_rows, n_columns, figsize=inches, layout="constrained", squeeze=False, **options
    )[1]


def one_axes(ax: Axes | None, size: tuple[float, float] = (5.5, 3.6)) -> Axes:
    return new_axes(1, 1, size)[0, 0] if ax is None else ax


def panels(axes: Any, count: int, size: tuple[float, float] = (3.2, 2.7)) -> np.ndarray:
    """Axes (count,): those given, or a new grid."""
    if axes is not None:
        axes = np.asarray(axes, dtype=object).ravel()
        if len(axes) < count:
            raise ValueError(f"This plot has {count} panels, but {len(axes)} axes were given.")
        return axes[:count]
    n_rows = math.ceil(count / 4)
    size = size if count > 1 else (5.0, 3.4)
    grid = new_axes(n_rows, math.ceil(count / n_rows), size).ravel()
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def array(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().numpy()
    return np.asarray(values, dtype=float)


def one_dataset(result: AnyResult) -> AnyResult:
    """The result without the D axis."""
    if result.status.ndim == 1:
        return result
    if len(result.status) > 1:
        raise ValueError(
            f"This plot shows one data set, and the result has {len(result.status):,}. Pass one "
            "of them, as in result[0]."
        )
    return result[0]


def chosen(result: Result, names: Names, most: int = MOST_PANELS) -> list[int]:
    """The columns of these parameters; by default, of all that are not fixed."""
    if names is None:
        names = free_names(result)
        if not names:
            raise ValueError("Every parameter is fixed, so there is nothing to plot.")
        if len(names) > most:
            raise ValueError(
                f"{len(names):,} parameters are too many for this plot. Choose up to {most} with "
                f"names=, such as {names[:2]}."
            )
    names = elements(result, [names] if isinstance(names, str) else names)
    if not names or any(name not in result.names for name in names):
        raise ValueError(f"names is {names}, but the parameters are {list(result.names[:20])}.")
    return [result.names.index(name) for name in names]


def elements(result: Result, names: Sequence[str]) -> list[str]:
    """The name of a vector stands for those of its elements that are not fixed."""
    vectors, free = vector_columns(list(result.names)), set(free_names(result))
    inside = {
        name: [result.names[column] for column in columns if result.names[column] in free]
        for name, columns in vectors.items()
    }
    return [each for name in names for each in inside.get(name) or [name]]


def true_values(truth: Any, result: Result) -> np.ndarray:
    """(D or 1, p), NaN where unknown."""
    if truth is None:
        return np.full((1, len(result.names)), math.nan)
    values = array(read_theta(truth, list(result.names), "truth"))
    n_datasets = len(result._batched().status)
    if len(values) not in (1, n_datasets):
        raise ValueError(f"truth has {len(values)} rows, for {n_datasets} data sets.")
    return values


def next_line(ax: Axes, group: str) -> dict[str, Any]:
    """A style that no earlier line of this group has on these axes."""
    drawn = sum(artist.get_gid() == group for artist in ax.get_children())
    return {**LINES[drawn % len(LINES)], "gid": group}


def legend(ax: Axes, n_columns: int = 3) -> None:
    """Above the axes, where it hides nothing."""
    handles, labels = ax.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):  # each label once
        ax.legend(
            entries.values(),
            entries,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=n_columns,
            fontsize="small",
            frameon=False,
            borderaxespad=0.1,
            columnspacing=1.0,
        )


def remark(ax: Axes, text: str) -> None:
    """Say what the plot leaves out, under the axis label and any earlier remark."""
    if text:
        above = [ax.xaxis.label, *(each for each in ax.texts if each.get_gid() == "remark")][-1]
        style: dict[str, Any] = {"ha": "center", "va": "top", "size": "small", "style": "italic"}
        ax.annotate(text, (0.5, 0), (0, -2), above, "offset points", gid="remark", **style)


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def plain(text: Any) -> str:
    """A name from a file, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")
