"""A function as a `Simulator`, and the two that it becomes for a call: on tensors or on numbers."""

import inspect
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._simulator import ON_SIMULATION, Simulator
from ._batched import BatchedRuns
from ._function import Function
from ._real import RealRuns, refuse_unless_repeated, stacked
from ._trial import FirstRun, Form, trial_points, try_function

Bounds = Mapping[str, tuple[float, float]]
_ROWS_TRIED = 64  # of the context
_FEWEST_TO_REPEAT_ONE = 32  # simulations in a call; it notices randomness that seldom shows


class _Local(dict):
    """What stays in this process, and is shared by a simulator's copies."""

    def __reduce__(self) -> tuple:
        return _Local, ()

    def __deepcopy__(self, _: dict) -> "_Local":
        return self


class FunctionSimulator(Simulator):
    """What `model` returns. Each call reads the function's variables anew, through `_for_call`."""

    def __init__(self, function: Function, bounds: Bounds, summary: Any) -> None:
        super().__init__()
        self._function, self.bounds, self.summary = function, bounds, summary
        self.__name__ = function.name
        self._tried: dict[Any, tuple[Form, FirstRun]] = _Local()

    @property
    def function(self) -> Callable:
        """As the user wrote it."""
        return self._function.function

    @property
    def __signature__(self) -> inspect.Signature:
        """How `Hook` learns which context the function takes."""
        own = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in ("_0", "_1")]
        named = [each.replace(kind=each.KEYWORD_ONLY) for each in self._function.context]
        return inspect.Signature([*own, *named])

    @property
    def n_draw(self) -> int:  # type: ignore[override]
        if any(each.default is each.empty for each in self._function.context):
            raise AttributeError  # it depends on the context
        return self._for_call(self.bounds, {}).n_draw

    def forward(self, theta: Tensor, R: Tensor, **context: Tensor) -> Tensor:
        simulator = self._for_call(self.bounds, context, theta)
        if R.shape[-1] != simulator.n_draw:
            raise ValueError(
                f"{self.__name__} takes {simulator.n_draw} uniforms, not {R.shape[-1]}."
            )
        return simulator(theta, R, **context)

    def _for_call(
        self, bounds: Bounds, context: Mapping[str, Tensor], theta: Tensor | None = None
    ) -> Simulator:
        """Tried within these bounds, first at any theta (D, p), with context (D, ...) each."""
        function = self._function
        function.check_context(context)
        names = [each.name for each in function.context if each.name in context]
        known = {name: _on_host(context[name][:_ROWS_TRIED]) for name in names}
        # A trial costs as much as a small fit. The audit at the answer guards one that is reused.
        key = tuple(bounds.items()), *((name, x.shape[1:], x.dtype) for name, x in known.items())
        real = None
        if key in self._tried:
            form, earlier = self._tried[key]
            real = RealRuns(function, form.tensors)
            if not earlier.repeats(real, known):
                real = None
        if real is None:
            points = trial_points(bounds, known, None if theta is None else _on_host(theta[:1]))
            form, real, first = try_function(function, points)
            self._tried[key] = form, first
        made = (_OnTensors if form.obstacle is None else _OnNumbers)(self, form)
        made._runs[RealRuns, threading.get_ident()] = real
        return made


def _on_host(tensor: Tensor) -> np.ndarray:
    values = tensor.numpy(force=True)
    return values.astype(float) if values.dtype.kind == "f" else values


class _Tried(FunctionSimulator):
    """The function as one call found it."""

    def __init__(self, origin: FunctionSimulator, form: Form) -> None:
        Simulator.__init__(self)
        vars(self).update(vars(origin))  # with any guess or defaults that the user has added
        self._form = form
        self._runs: dict[tuple[type, int], Any] = _Local()

    @property
    def n_draw(self) -> int:  # type: ignore[override]
        return self._form.n_draw

    def _own(self, kind: type, *arguments: Any) -> Any:
        """Each thread has its own private copy."""
        key = kind, threading.get_ident()
        if key not in self._runs:
            self._runs[key] = kind(self._function, self._form.tensors, *arguments)
        return self._runs[key]


class _OnTensors(_Tried):
    def forward(self, theta: Tensor, R: Tensor, **context: Tensor) -> Tensor:
        return self._own(BatchedRuns, self._form.writes).run(theta, R, context)

    def _reference(self) -> Simulator:
        """The truth that the audit compares with, from the same uniforms."""
        obstacle = "it gives other data on tensors than on real numbers"
        twin = _OnNumbers(self, self._form._replace(obstacle=obstacle), in_order=True)
        twin._runs = self._runs
        return twin


class _OnNumbers(_Tried):
    def __init__(self, origin: FunctionSimulator, form: Form, in_order: bool = False) -> None:
        super().__init__(origin, form)
        self._in_order = in_order

    @property
    def _obstacle(self) -> str | None:
        """Why it runs one simulation at a time."""
        return self._form.obstacle

    def forward(self, theta: Tensor, R: Tensor, **context: Tensor) -> Tensor:
        real: RealRuns = self._own(RealRuns)
        rows, uniforms = _on_host(theta), _on_host(R)
        known = {name: _on_host(value) for name, value in context.items()}
        outcomes = real.run(rows, uniforms, known, self._in_order, ON_SIMULATION.get())
        if len(outcomes) >= _FEWEST_TO_REPEAT_ONE:
            last = {name: value[-1:] for name, value in known.items()}
            again = real.run(rows[-1:], uniforms[-1:, -1:], last, self._in_order)
            refuse_unless_repeated(outcomes[-1], again[0])
        y = torch.from_numpy(stacked(outcomes, self._form.event))
        return y.to(theta.dtype).to(theta.device).unflatten(0, R.shape[:2])
