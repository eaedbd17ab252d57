"""The keyword `bounds`: the parameters' names and ranges, with vectors written out."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._devices import as_tensor

Bounds = dict[str, tuple[float, float]]


def resolve_bounds(own: Any, given: Any) -> Bounds:
    """The simulator's bounds (or None), overridden by name by the call's (or None)."""
    if own is None and given is None:
        raise ValueError(
            "The parameters are unknown. Give the simulator an attribute `bounds`, or pass "
            "bounds={'name': (lower, upper), ...}. For an ordinary function of one simulation, "
            "pass torchflimo.model(function, bounds)."
        )
    for bounds in (own, given):
        if bounds is not None and not isinstance(bounds, Mapping):
            raise ValueError(f"bounds must map names to (lower, upper), not be {bounds!r}.")
    merged = _written_out(given if own is None else own)
    if own is not None and given:
        merged |= _overrides(given, list(merged))
    if not merged:
        raise ValueError("bounds is empty. Name at least one parameter.")
    return {name: _interval(name, ends) for name, ends in merged.items()}


def vector_columns(names: Iterable[str]) -> dict[str, list[int]]:
    """Where the parameters w[0], w[1], ... stand among these names, for each vector w."""
    names, found = list(names), dict[str, list[int]]()
    for column, name in enumerate(names):
        if match := re.fullmatch(r"(.+)\[([0-9]+)\]", name):
            columns = found.setdefault(match[1], [])
            if int(match[2]) == len(columns):
                columns.append(column)
    return {name: columns for name, columns in found.items() if columns and name not in names}


def _written_out(bounds: Mapping[Any, Any]) -> dict[str, Any]:
    written: dict[str, Any] = {}
    for name, ends in bounds.items():
        elements = _elements(name, ends)
        entries = {str(name): ends}
        if elements is not None:
            entries = {f"{name}[{index}]": each for index, each in enumerate(elements)}
        if twice := [each for each in entries if each in written]:
            raise ValueError(f"bounds names {twice[0]!r} twice. Rename one of them.")
        written |= entries
    return written


def _overrides(given: Mapping[Any, Any], names: list[str]) -> dict[str, Any]:
    """Two numbers serve for every element of a vector, and an element's own name comes first."""
    vectors = vector_columns(names)
    whole: dict[str, Any] = {}
    for name in vectors.keys() & given.keys():
        columns = vectors[name]
        elements = _elements(name, given[name]) or [given[name]] * len(columns)
        if len(elements) != len(columns):
            raise ValueError(
                f"The bounds of {name!r} have {len(elements)} elements, but it has {len(columns)}."
            )
        whole |= {names[column]: ends for column, ends in zip(columns, elements, strict=True)}
    single = {str(name): ends for name, ends in given.items() if name not in vectors}
    if unknown := [name for name in single if name not in names]:
        raise ValueError(f"bounds names {unknown}, but the parameters are {names}.")
    return whole | single


def _elements(name: str, ends: Any) -> list[tuple[float, float]] | None:
    """Each element's ends; None unless an end is a vector."""
    try:
        lower, upper = ends
    except (TypeError, ValueError):
        return None
    if all(_is_number(end) or not hasattr(end, "__len__") for end in (lower, upper)):
        return None
    lower, upper = (as_tensor(end, f"A bound of {name!r}").cpu().numpy() for end in (lower, upper))
    shapes = {lower.shape, upper.shape} - {()}
    if len(shapes) != 1 or max(lower.ndim, upper.ndim) > 1 or 0 in (lower.size, upper.size):
        raise ValueError(
            f"The bounds of {name!r} have shapes {lower.shape} and {upper.shape}. For a vector, "
            "give two lists of one length, or a list and a number. Flatten a matrix."
        )
    return list(zip(*(end.tolist() for end in np.broadcast_arrays(lower, upper)), strict=True))


def _is_number(end: Any) -> bool:
    try:
        float(end)
    except (TypeError, ValueError, RuntimeError):
        return isinstance(end, str)
    return True


def _interval(name: str, ends: Any) -> tuple[float, float]:
    try:
        lower, upper = (float(end) for end in ends)
    except (TypeError, ValueError):
        raise ValueError(
            f"The bounds of {name!r} must be two numbers (lower, upper), not {ends!r}. Use "
            "math.inf for an open end, and equal ends to fix the parameter."
        ) from None
    if not lower <= upper or lower == math.inf or upper == -math.inf:
        raise ValueError(
            f"The bounds of {name!r} are ({lower}, {upper}), which hold no number. "
            "Write them as (lower, upper)."
        )
    return lower, upper
