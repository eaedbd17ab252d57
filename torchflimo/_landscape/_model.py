"""A user's simulator, summary and hooks behind one interface, on one device."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._devices import frozen_copy
from .._hooks import AUTO, Hook, is_private
from .._simulator import Simulator
from .._uniforms import check_count
from ._process import Context as Context
from ._process import Process as Process
from ._process import returned
from ._samples import MEANS, describe_samples


class Model:
    """`raw` simulates data like the user's; `fitted` is its shortcut, or the same process.

    With `observed`, the user's data are summaries already, so no hook can read them. With `units`,
    the processes make one unit, and a data set (n, *event) is a sample of them.
    """

    def __init__(
        self,
        simulator: Any,
        summary: Callable | str | None,
        n_draw: int | None,
        device: torch.device,
        dtype: torch.dtype,
        *,
        given: Callable | None = None,
        observed: bool = False,
        units: bool = False,
    ) -> None:
        for each in (summary, getattr(simulator, "summary", None) if summary is None else None):
            named = isinstance(each, str) and each == AUTO
            if each is not None and not named and (inspect.isclass(each) or not callable(each)):
                raise TypeError(f"summary must be a function, a module or 'auto', not {each!r}.")
        simulator = frozen_copy(simulator, device, dtype)
        allow_shortcut = summary is None and n_draw is None and given is None and not units
        n_draw = getattr(simulator, "n_draw", None) if n_draw is None else n_draw
        if n_draw is None:
            raise ValueError(
                "How many uniforms does one simulation use? Give the simulator an attribute "
                "`n_draw`, or pass n_draw=."
            )
        check_count("n_draw", n_draw)
        summary, given = (frozen_copy(each, device, dtype) for each in (summary, given))
        self.raw = self.fitted = Process(simulator, summary, n_draw, given)
        self.observed, self.units = observed, units
        if allow_shortcut and (shortcut := _shortcut(simulator)) is not None:
            self.fitted = Process(frozen_copy(shortcut, device, dtype), None, shortcut.n_draw)
        self._derive, self._guess = (
            Hook(getattr(simulator, name), 1) if hasattr(simulator, name) and not observed else None
            for name in ("derive", "guess")
        )
        self.draw_start: Callable | None = getattr(simulator, "draw_start", None)
        self.last_read: tuple[tuple, Any] = ((), None)  # for `context_and_start`

    def check_context(self, names: Mapping[str, Any]) -> None:
        raw = self.raw
        hooks = [raw.simulate_hook, raw.summary_hook, raw.given_hook, self._derive, self._guess]
        for name in names:
            if not is_private(name) and not any(hook and hook.takes(name) for hook in hooks):
                raise ValueError(
                    f"The context holds {name!r}, which {self.raw.name} does not take. Correct "
                    f"the name, or add an argument `{name}` to the simulator's forward."
                )

    def full_context(self, data: Tensor, context: Context) -> Context:
        """The given context, and what is derived from data (D, *event)."""
        context = self.own_context(data, context)
        return {**context, **describe_samples(self.raw, data, context)} if self.units else context

    def own_context(self, data: Tensor, context: Context) -> Context:
        """The given context, and what the simulator itself derives."""
        if self._derive is None:
            return context
        derived = dict(context)
        for name, value in self._derive(context, data).items():
            derived[name] = returned(value, data, "derive", keep_type=True)
            if derived[name].shape[:1] != data.shape[:1]:
                raise ValueError(f"derive must return {name!r} with a leading axis of data sets.")
        return derived

    def observe(self, data: Tensor, context: Context) -> Tensor:
        """Data (D, *event) -> observed summaries (D, m), NaN where `given` does not hold."""
        if self.units:
            return context[MEANS]
        return data if self.observed else self.raw.summarise_given(data[:, None], context)[:, 0]

    def guess(self, data: Tensor, context: Context, p: int) -> Tensor | None:
        """Data (D, *event) -> a first guess (D, p), if the simulator has one."""
        if self._guess is None:
            return None
        guess = returned(self._guess(context, data), data, "guess")
        if guess.shape != (len(data), p):
            raise ValueError(f"guess must return shape {(len(data), p)}, not {tuple(guess.shape)}.")
        return guess


def _shortcut(simulator: Any) -> Simulator | None:
    """A shortcut knows nothing of what a subclass or an instance has overridden since."""
    if not isinstance(simulator, Simulator):
        return None
    for scope in (simulator, *type(simulator).__mro__):
        if "shortcut" in vars(scope):
            break
        overridden = {*vars(scope), *(simulator._modules if scope is simulator else ())}
        if overridden & {"forward", "prepare", "simulate", "summary"}:
            return None
    return simulator.shortcut()
