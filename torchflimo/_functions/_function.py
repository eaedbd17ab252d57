"""How a user's function takes its arguments, and how what it returns becomes one array."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ._array import numbers
from ._generator import NUMBERS

TAKES = ("names", "vector", "dict", "batch")
_GENERATORS = ("rng", "random_state")


class Function:
    """`columns` says where each named parameter stands in theta: one column, or a vector's.

    Attributes:
        context: the arguments that the context may fill.
    """

    def __init__(
        self, function: Callable, columns: Mapping[str, int | list[int]], takes: str
    ) -> None:
        if takes not in TAKES:
            raise ValueError(f"takes must be one of {TAKES}, not {takes!r}.")
        self.function, self._columns, self._takes = function, dict(columns), takes
        inner = getattr(function, "func", function)  # of a partial
        self.name: str = getattr(inner, "__name__", type(inner).__name__)
        called = function.forward if isinstance(function, nn.Module) else function
        arguments = list(inspect.signature(called).parameters.values())
        named = [a for a in arguments if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
        if takes == "names":
            self._check_names(arguments, [each.name for each in named])
            named = [each for each in named if each.name not in columns]
        else:
            named = [each for each in named if each is not arguments[0]]
        self._generators = [each.name for each in named if each.name in _GENERATORS]
        self.context = [each for each in named if each.name not in _GENERATORS]

    def _check_names(self, arguments: list[inspect.Parameter], names: list[str]) -> None:
        missing = [name for name in self._columns if name not in names]
        if missing and not any(each.kind is each.VAR_KEYWORD for each in arguments):
            raise ValueError(
                f"bounds names {missing}, but {self.name} takes {names}. Give each parameter the "
                "name of an argument. If the first argument holds them all, pass takes='vector', "
                "'dict' or 'batch'."
            )

    def check_context(self, context: Mapping[str, Any]) -> None:
        for each in self.context:
            if each.default is each.empty and each.name not in context:
                raise ValueError(
                    f"{self.name} needs {each.name!r}. If that is a parameter, give it bounds; if "
                    "a generator or its seed, name it rng. "
                    f"Otherwise pass context={{{each.name!r}: ...}}, one for each data set."
                )

    def generators(self, rng: Any, legacy: Any) -> dict[str, Any]:
        return {name: rng if name == "rng" else legacy for name in self._generators}

    def arguments(self, theta: Any) -> tuple[tuple, dict[str, Any]]:
        """By position and by name, from theta (p,), which the function may overwrite."""
        if self._takes in ("vector", "batch"):
            return (theta if self._takes == "vector" else theta[None],), {}
        named = {name: theta[column] for name, column in self._columns.items()}
        return ((named,), {}) if self._takes == "dict" else ((), named)

    def real_data(self, returned: Any) -> np.ndarray:
        """(*event), as floats."""
        plain = type(returned) in NUMBERS or (type(returned) is list and _is_flat(returned, np))
        return self._unbatched(
            np.array(returned, float) if plain else _joined(returned, _real_array, np)
        )

    def simulated_data(self, returned: Any) -> Tensor:
        return self._unbatched(_joined(returned, numbers, torch))

    def _unbatched(self, y: Any) -> Any:
        if self._takes != "batch":
            return y
        if y.shape[:1] != (1,):
            raise ValueError(
                f"With takes='batch', {self.name} must return one row for each row of parameters. "
                f"For one row it returned shape {tuple(y.shape)}."
            )
        return y[0]

    def __deepcopy__(self, _: dict) -> "Function":
        return self


def _joined(value: Any, convert: Callable[[Any], Any], library: Any) -> Any:
    """Parts of one shape are stacked. Others, and a dictionary's, are joined end to end."""
    if isinstance(value, Mapping):
        parts = [_joined(each, convert, library) for each in value.values()]
    elif isinstance(value, list | tuple) and value and not _is_flat(value, library):
        parts = [_joined(each, convert, library) for each in value]
        if len({part.shape for part in parts}) == 1:
            return library.stack(parts)
    else:
        return convert(value)
    return library.concatenate([part.reshape(-1) for part in parts])


def _is_flat(values: Sequence, library: Any) -> bool:
    return library is np and NUMBERS.issuperset(map(type, values))


def _real_array(value: Any) -> np.ndarray:
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return value.astype(float)
    if isinstance(value, Tensor):
        return value.numpy(force=True).astype(float)
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        return (
            np.ma.filled(value.astype(float), np.nan)
            if np.ma.isMA(value)
            else np.array(value, float)
        )
    except (TypeError, ValueError):
        raise ValueError(
            "The function must return real numbers: a number, an array, a tensor, or a list or "
            f"dictionary of those. It returned {repr(value)[:60]}."
        ) from None
