"""Calling a user's function with just the context that its signature names."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

# The entry of the context, bool (D, *event), that marks the data's missing values. No hook sees it.
GAPS = "<gaps>"
AUTO = "auto"  # in place of a summary: ours are to be chosen


def is_private(name: str) -> bool:
    """Whether an entry of the context is ours, as the gaps are, and hidden from the user's code."""
    return name.startswith("<")


class OwnSummary:
    """A summary of our choosing. It receives the whole context, with the private entries."""

    @property
    def structure(self) -> str:
        """What kind of data it was chosen for."""
        raise NotImplementedError


_skips: ContextVar[list[bool] | None] = ContextVar("skips", default=None)


@contextmanager
def reading_data(context: Mapping[str, Tensor]) -> Iterator[list[bool]]:
    """Around a hook that reads data. The list gets an entry whenever gaps are skipped."""
    skips: list[bool] = []
    token = _skips.set(skips if GAPS in context else None)
    try:
        yield skips
    finally:
        _skips.reset(token)


def skips_gaps() -> bool:
    """Whether a function of `summaries` is to take NaN for a missing value, and skip it."""
    if torch.compiler.is_compiling() or (skips := _skips.get()) is None:
        return False
    skips.append(True)
    return True


class Hook:
    """A function of `n_arguments` positional arguments, and of context passed by keyword."""

    def __init__(self, function: Callable, n_arguments: int) -> None:
        self.function = function
        by_forward = isinstance(function, nn.Module) and not hasattr(function, "__signature__")
        parameters = _parameters(function.forward if by_forward else function)  # type: ignore[attr-defined]
        named = [
            parameter
            for position, parameter in enumerate(parameters)
            if parameter.kind is parameter.KEYWORD_ONLY
            or (parameter.kind is parameter.POSITIONAL_OR_KEYWORD and position >= n_arguments)
        ]
        self.takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
        self.names = tuple(parameter.name for parameter in named)
        self.required = tuple(each.name for each in named if each.default is each.empty)

    def __call__(self, context: Mapping[str, Tensor], *arguments: Any) -> Any:
        for name in self.required:
            if name not in context:
                raise ValueError(
                    f"The simulator needs {name!r}. Pass context={{{name!r}: ...}}, with an entry "
                    "for each data set."
                )
        wanted = {name: value for name, value in context.items() if self.takes(name)}
        return self.function(*arguments, **wanted)

    def takes(self, name: str) -> bool:
        if is_private(name):
            return isinstance(self.function, OwnSummary)
        return name in self.names or self.takes_any


def _parameters(function: Any) -> list[inspect.Parameter]:
    if isinstance(function, torch.ScriptMethod | torch.jit.ScriptFunction):
        schema: Any = function.schema
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return [
            inspect.Parameter(each.name, kind, default=None)
            if each.has_default_value()
            else inspect.Parameter(each.name, kind)
            for each in schema.arguments
            if each.name != "self"
        ]
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # built-in functions
        return []
