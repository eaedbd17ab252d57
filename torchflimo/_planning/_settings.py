"""The options of a fit: the call's, else the simulator's own defaults, else ours."""

import inspect
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import torch

from .._devices import resolve_device, resolve_dtype
from .._hooks import AUTO, OwnSummary
from .._landscape import SQUARED_DISTANCES, Distance, find_distance, resolve_bounds
from .._solvers import find_method
from .._uniforms import check_count, check_scheme, resolve_seed
from ._observed import Observed

MODEL_DEFAULTS = (
    "distance",
    "reduce",
    "n_sim",
    "n_restarts",
    "n_starts",
    "n_cov",
    "scheme",
    "method",
    "uncertainty",
    "max_iter",
    "ftol",
    "xtol",
    "given",
    "refine",
    "constraint",
    "units",
)
_SUITED_TO_SUMMARIES = ("method", "n_sim", "n_cov")  # a model chose these for its own summaries
_EXECUTION = ("device", "compile", "chunk_size", "progress", "time_limit", "checkpoint", "executor")
_NO_KEYWORDS = ("explicit", "observed")
_FUNCTIONS = {
    "penalty": "(B, p) -> (B,)",
    "constraint": "(B, p) -> (B,) or (B, k)",
    "given": "from data (..., *event) to bool (...)",
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of `batch_infer` that are not per data set. None leaves it to the plan."""

    bounds: dict[str, tuple[float, float]]
    seed: int
    device: torch.device
    dtype: torch.dtype
    summary: Callable | str | None = None
    distance: Distance
    reduce: str = "mean"
    penalty: Callable | None = None
    n_draw: int | None = None
    n_sim: int | None = None
    n_restarts: int = 1
    n_starts: int | None = None
    n_cov: int | None = None
    scheme: str = "independent"
    method: str = "auto"
    uncertainty: bool | None = None
    loss_threshold: float | None = None
    max_iter: int | None = None
    ftol: float | None = None
    xtol: float | None = None
    trace: bool = False
    given: Callable | None = None
    refine: bool = True
    constraint: Callable | None = None
    units: bool = False
    observed: bool = False  # no keyword: the data are `Observed` summaries
    compile: bool | None = None
    chunk_size: int | None = None
    progress: bool | None = None
    time_limit: float | None = None
    checkpoint: str | os.PathLike | None = None
    executor: Any = None
    explicit: frozenset[str] = frozenset()  # no keyword: the names of those that the user set

    def __post_init__(self) -> None:
        for name in ("n_draw", "n_sim", "n_restarts", "n_starts", "chunk_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        for name, least in (("n_cov", 8), ("max_iter", 0)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        for name in ("ftol", "xtol", "time_limit", "loss_threshold"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and float(value) >= 0):
                raise ValueError(f"{name} must be a number of at least 0, not {value!r}.")
        check_scheme(self.scheme)
        if self.reduce not in ("mean", "median"):
            raise ValueError(f"reduce must be 'mean' or 'median', not {self.reduce!r}.")
        for name, form in _FUNCTIONS.items():
            if (value := getattr(self, name)) is not None and not callable(value):
                raise ValueError(f"{name} must be a function {form}, not {value!r}.")
        for name in ("refine", "units"):
            if not isinstance(value := getattr(self, name), bool):
                raise ValueError(f"{name} must be True or False, not {value!r}.")
        if self.method != "auto":
            self._check_method()

    def _check_method(self) -> None:
        method = find_method(self.method)
        if method.needs_residual and not self.distance.squared:
            raise ValueError(
                f"method={self.method!r} needs a sum of squares: one of the distances "
                f"{SQUARED_DISTANCES}. Use one of them, or method='auto'."
            )
        if method.one_variable and self.n_free > 1:
            raise ValueError(
                f"method={self.method!r} fits one parameter, and {self.n_free} are free. Fix the "
                "others with equal bounds, or use method='auto'."
            )

    @property
    def n_free(self) -> int:
        return sum(lower < upper for lower, upper in self.bounds.values())

    def record(self) -> dict[str, Any]:
        """What determines the result, as plain JSON values; functions stand by name."""
        return {
            field.name: _plain(getattr(self, field.name))
            for field in fields(self)
            if field.name not in (*_EXECUTION, *_NO_KEYWORDS, "bounds")
        }


def resolve_settings(simulator: Any, data: Any, options: Mapping[str, Any]) -> Settings:
    """`options` are keywords of `batch_infer`, where None means "not given"."""
    if inspect.isclass(simulator) or not callable(simulator):
        raise TypeError(
            "The first argument must be the simulator: a module or a function (theta, R), not "
            f"{repr(simulator)[:60]}. If that is a class, pass an instance of it."
        )
    if isinstance(simulator, torch.nn.Module) and "_modules" not in vars(simulator):
        raise TypeError(f"{type(simulator).__name__}.__init__ must first call super().__init__().")
    known = [field.name for field in fields(Settings) if field.name not in _NO_KEYWORDS]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"There is no option {unknown[0]!r}. See help(torchflimo.batch_infer).")
    defaults = dict(getattr(simulator, "defaults", {}))
    if unknown := [name for name in defaults if name not in MODEL_DEFAULTS]:
        raise ValueError(f"A simulator's defaults may set {MODEL_DEFAULTS}, but not {unknown}.")
    given = {name: value for name, value in options.items() if value is not None}
    if "summary" in given:
        defaults = {name: defaults[name] for name in defaults if name not in _SUITED_TO_SUMMARIES}
    distance = find_distance({**defaults, **given}.get("distance", "optimal"))
    if "distance" in given and not distance.squared:
        defaults.pop("method", None)
    values = data.summaries if isinstance(data, Observed) else data
    device = resolve_device(given.get("device"), values)
    resolved = {
        "observed": isinstance(data, Observed),
        "bounds": resolve_bounds(getattr(simulator, "bounds", None), given.get("bounds")),
        "seed": resolve_seed(options.get("seed", 0)),
        "distance": distance,
        "explicit": frozenset(given).union(() if is_bundled(simulator) else defaults),
        "device": device,
        "dtype": resolve_dtype(given.get("dtype", torch.float64), device),
    }
    return Settings(**{**defaults, **given, **resolved})


def is_bundled(simulator: Any) -> bool:
    """Whether the simulator's code and defaults are ours, and may change with a release."""
    return type(simulator).__module__.startswith("torchflimo.simulators.")


def _plain(value: Any) -> Any:
    if isinstance(value, Distance):
        return _plain(value.option)
    if isinstance(value, torch.Tensor) and value.ndim == 2:
        return "matrix"
    if isinstance(value, OwnSummary):
        return AUTO
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    if isinstance(value, torch.dtype) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value).removeprefix("torch.")
    return value.item() if hasattr(value, "item") else value
