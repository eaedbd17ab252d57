"""`model`: an ordinary function as a simulator."""

from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any

from .._landscape import resolve_bounds, vector_columns
from .._simulator import Simulator


def model(
    function: Callable | None = None,
    bounds: Mapping[str, Any] | None = None,
    *,
    summary: Callable | str | None = "auto",
    takes: str = "names",
) -> Any:
    """Make a `Simulator` from a function of one simulation. Also `@model(bounds=...)`.

    The function draws from an argument `rng` or `random_state`, from `np.random`, `random`,
    `scipy.stats`, PyTorch or Pyro. Its other arguments get one data set's context. It is first run
    when the simulator is used, and a ValueError then refuses randomness that cannot be supplied,
    and state that outlives a call.

    Args:
        function: it returns one data set: a number, an array, a tensor, or a list or dictionary.
        bounds: each parameter's (lower, upper). Ends may be infinite.
        summary: "auto"; a function of tensors, (..., *event) -> (..., m); or None to match the
            data themselves.
        takes: how the function gets the parameters: by "names", or in its first argument as a
            "vector" (p,), a "dict", or a "batch" (B, p).
    """
    if not isinstance(bounds, Mapping):
        raise ValueError(
            "model needs the parameters' ranges, as in @torchflimo.model(bounds={'rate': (0, 10)})."
        )
    if function is None:
        return lambda function: model(_renamed(function), bounds, summary=summary, takes=takes)
    if isinstance(function, type | Simulator) or not callable(function):
        raise TypeError(f"model takes a function of one simulation, not {repr(function)[:60]}.")
    from .._functions import Function, FunctionSimulator  # it imports SciPy, which is slow

    resolved = resolve_bounds(bounds, None)
    columns: dict[str, Any] = {name: column for column, name in enumerate(resolved)}
    columns |= vector_columns(resolved)
    own = {str(name): columns[str(name)] for name in bounds}
    return FunctionSimulator(Function(function, own, takes), resolved, summary)


def _renamed(function: Any) -> Any:
    """The simulator takes a decorated function's name, under which pickle would look for it."""
    if not isinstance(function, FunctionType):
        return function
    if function.__globals__.get(function.__name__) is function:  # it keeps its name after all
        return function
    parts = function.__globals__, function.__name__, function.__defaults__, function.__closure__
    twin = FunctionType(function.__code__, *parts)
    twin.__kwdefaults__, twin.__doc__ = function.__kwdefaults__, function.__doc__
    twin.__qualname__ = f"{function.__qualname__}.function"
    vars(twin).update(vars(function))
    return twin
