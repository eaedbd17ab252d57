"""Matching pandas input by its labels. Labels that say nothing leave it to be read by position."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._devices import is_pandas
from .._warnings import warn

_MOST_NAMED = 5


def _is_default(index: Any) -> bool:
    """Whether a pandas index is 0, 1, 2, ..., as it is when nobody gave one."""
    import pandas

    return index.dtype.kind in "iu" and index.equals(pandas.RangeIndex(len(index)))


def row_labels(data: Any) -> Any:
    """The index of pandas data, or None if it would only repeat the positions."""
    if not is_pandas(data) or (_is_default(data.index) and data.index.name is None):
        return None
    return data.index


def name_labels(values: Any) -> tuple[str, ...] | None:
    """The keys of a dictionary, or the text labels along the last axis of pandas input."""
    if isinstance(values, Mapping):
        return tuple(map(str, values))
    if is_pandas(values) and all(isinstance(label, str) for label in values.axes[-1]):
        return tuple(values.axes[-1])
    return None


def parameters_by_name(theta: Any, known: Sequence[str], argument: str) -> Any:
    """A Series or DataFrame of parameters as a dictionary; anything else as it is."""
    if not is_pandas(theta) or (labels := name_labels(theta)) is None:
        return theta
    if len(set(labels)) < len(labels):
        raise ValueError(f"{argument} repeats a label among {list(labels)}. Name each one once.")
    if not set(labels) & set(known):
        warn(
            f"{argument} is labelled {list(labels[:_MOST_NAMED])}, but the parameters are "
            f"{list(known[:_MOST_NAMED])}, so it is read by position. Rename its labels."
        )
        return theta
    return {label: theta[label] for label in labels}


def aligned(values: Any, data: Any, argument: str, *, single: bool = False) -> Any:
    """pandas `values` with their rows, and columns if they are the same, in the order of `data`.

    For a `single` data set they may be about something other than its observations.
    """
    if not (is_pandas(values) and is_pandas(data)):
        return values
    if values.ndim == data.ndim == 2 and _is_permutation(values.columns, data.columns):
        values = values[data.columns]
    own, wanted = values.index, data.index
    if own.equals(wanted) or (single and not _is_permutation(own, wanted)):
        return values
    found = wanted.isin(own) if own.nlevels == wanted.nlevels else own[:0].isin(own[:0])
    unlabelled = _is_default(own) or _is_default(wanted)
    if len(found) and found.all() and own.is_unique:
        if unlabelled and len(own) == len(wanted):
            warn(
                f"The rows of {argument} were matched to the data's by their index, which has "
                "another order. To pair them by position, pass its .to_numpy()."
            )
        return values.reindex(wanted)
    if unlabelled and len(own) == len(wanted):
        return values
    if len(own) == len(wanted) and not found.any():
        warn(f"{argument} shares no row label with the data, so it is read by position.")
        return values
    lacking = list(wanted.difference(own, sort=False)[:_MOST_NAMED]) if len(found) else []
    problem = f"has no row for {lacking}" if lacking else "has an index that repeats or differs"
    raise ValueError(
        f"{argument} {problem}. Give it a row for each label of the data's index, or pass its "
        ".to_numpy() to pair them by position."
    )


def _is_permutation(first: Any, second: Any) -> bool:
    alike = len(first) == len(second) and first.nlevels == second.nlevels
    return bool(alike and first.is_unique and second.is_unique and first.isin(second).all())


def order_of(labels: Sequence[str], names: Sequence[str], argument: str) -> list[int]:
    """The position among `labels` of each of these names of summaries."""
    if sorted(labels) != sorted(names):
        raise ValueError(
            f"{argument} is labelled {list(labels)}, but the summaries are {list(names)}. Give it "
            "the same names, or pass plain arrays in the summaries' order."
        )
    return [list(labels).index(name) for name in names]
