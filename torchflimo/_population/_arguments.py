"""Reading `shared`, `scale` and `covariates`."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._devices import as_tensor, is_pandas
from .._landscape import vector_columns
from .._planning import aligned
from ._scales import SCALES, default_scale

Bounds = Mapping[str, tuple[float, float]]


class Structure(NamedTuple):
    """How the q free parameters vary among the data sets."""

    bounds: dict[str, tuple[float, float]]
    scales: dict[str, str]
    shared: frozenset[str]
    covariates: dict[str, dict[str, Tensor]]  # by parameter and then by name, each (D,)


def read_structure(
    bounds: Bounds, shared: Any, scale: Any, covariates: Any, n_datasets: int, data: Any
) -> Structure:
    """`data` are as the user gave them, for their labels."""
    free = {name: ends for name, ends in bounds.items() if ends[0] < ends[1]}
    if not free:
        raise ValueError("Every parameter is fixed by its bounds. Leave at least one free.")
    shared = [shared] if isinstance(shared, str) else () if shared is None else shared
    if not isinstance(shared, Iterable):
        raise ValueError(f"shared must list names of parameters, not be {shared!r}.")
    chosen = _by_parameter(scale, bounds, "scale", "{'rate': 'log'}")
    tables = _by_parameter(covariates, bounds, "covariates", "{'rate': {'dose': doses}}")
    if fixed := [name for name in tables if name not in free]:
        raise ValueError(
            f"{fixed[0]} has covariates, but its bounds fix it. Drop one or the other."
        )
    return Structure(
        free,
        {name: _scale(name, chosen.get(name), ends) for name, ends in free.items()},
        frozenset(_by_parameter(dict.fromkeys(shared), bounds, "shared", "")),
        {name: _covariates(name, table, n_datasets, data) for name, table in tables.items()},
    )


def _by_parameter(given: Any, bounds: Bounds, argument: str, example: str) -> dict[str, Any]:
    """A vector's name stands for all its elements, unless one has an entry of its own."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(
            f"{argument} must be a dictionary by parameter, such as {example}, not a "
            f"{type(given).__name__}."
        )
    names, vectors = list(bounds), vector_columns(bounds)
    if unknown := [name for name in given if name not in bounds and name not in vectors]:
        raise ValueError(f"{argument} names {unknown}, but the parameters are {names}.")
    elements = {names[at]: given[name] for name in given for at in vectors.get(name, ())}
    return elements | {name: value for name, value in given.items() if name in bounds}


def _scale(name: str, kind: Any, ends: tuple[float, float]) -> str:
    lower, upper = ends
    if kind is None:
        return default_scale(lower)
    if kind not in SCALES:
        raise ValueError(f"The scale of {name} must be one of {SCALES}, not {kind!r}.")
    if (kind != "linear" and lower < 0) or (kind == "logit" and upper > 1):
        room = "at 0 or above" if kind == "log" else "between 0 and 1"
        raise ValueError(
            f"The {kind} scale needs bounds {room}, and those of {name} are {ends}. Narrow them, "
            "or use the linear scale."
        )
    return kind


def _covariates(parameter: str, table: Any, n_datasets: int, data: Any) -> dict[str, Tensor]:
    if is_pandas(table) and table.ndim == 1 and table.name is not None:
        table = table.to_frame()
    if not (isinstance(table, Mapping) or (is_pandas(table) and table.ndim == 2)):
        raise ValueError(
            f"covariates[{parameter!r}] must name its columns, as a DataFrame or "
            f"{{'dose': doses}} does, not be a {type(table).__name__}."
        )
    columns: dict[str, Tensor] = {}
    for name, values in table.items():
        argument = f"covariates[{parameter!r}][{name!r}]"
        if str(name) in columns:
            raise ValueError(f"{argument} appears twice. Rename one of them.")
        values = aligned(values, data, argument)
        try:
            column = as_tensor(values, argument).to("cpu", torch.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{argument} must hold numbers. Give a category a column of 0 and 1 for each "
                "level but one, as pandas.get_dummies(..., drop_first=True) does."
            ) from error
        if column.shape != (n_datasets,):
            raise ValueError(
                f"{argument} has shape {tuple(column.shape)}, but must hold one number for each of "
                f"the {n_datasets} data sets."
            )
        if len(missing := (~column.isfinite()).nonzero()[:, 0]):
            raise ValueError(
                f"{argument} is missing or infinite at index {missing[:5].tolist()}. Fill it in, "
                "or leave those data sets out."
            )
        columns[str(name)] = column
    return columns
