"""The base class of simulators."""

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from types import MappingProxyType
from typing import Any

from torch import Tensor, nn

from ._hooks import Hook

Noise = Tensor | tuple[Tensor, ...]
# What a simulator that runs one simulation at a time calls after each, to show its progress.
ON_SIMULATION: ContextVar[Callable[[], Any]] = ContextVar("on_simulation", default=lambda: None)


class Simulator(nn.Module):
    """A model that turns parameters and fixed uniforms into data.

    A subclass sets `bounds` and `n_draw`, and writes `forward(theta, R)`, from shapes (B, p) and
    (B, n_sim, n_draw) to (B, n_sim, *event). Everything else is optional:

    - `summary(y)`: (..., *event) -> (..., m). Without it, the data are their own summaries.
    - `prepare(R)` and `simulate(theta, noise)` in place of `forward`: what does not depend on
      theta is computed once. The noise is a tensor or a tuple of them with leading axis B.
    - `guess(data)`: (D, *event) -> (D, p), a first guess.
    - `derive(data)`: (D, *event) -> a dictionary of further context, each entry (D, ...).
    - `draw_start(u)`: uniforms (B, p) -> random starting points (B, p).
    - `shortcut()`: a cheaper simulator of the same summaries.

    `forward`, `simulate`, `summary`, `guess` and `derive` receive the entries of the context that
    their signatures name.

    Attributes:
        bounds: each parameter's (lower, upper), in the order of theta. Ends may be infinite.
        n_draw: how many uniforms one simulation uses.
        defaults: this model's own defaults for keywords of `batch_infer`, such as `n_sim`.
    """

    bounds: Mapping[str, tuple[float, float]]
    n_draw: int
    defaults: Mapping[str, Any] = MappingProxyType({})

    def _forward(self, theta: Tensor, R: Tensor, **context: Tensor) -> Tensor:
        """Simulate data (B, n_sim, *event) from theta (B, p) and R (B, n_sim, n_draw)."""
        if not hasattr(self, "simulate"):
            raise NotImplementedError(
                f"{type(self).__name__} must define forward(theta, R), or simulate(theta, noise)."
            )
        simulate: Any = self.simulate
        return Hook(simulate, 2)(context, theta, self.prepare(R))

    forward: Callable[..., Tensor] = _forward  # so typed, a subclass may name its own context

    def prepare(self, R: Tensor) -> Noise:
        """Turn R (B, n_sim, n_draw) into the noise that `simulate` takes."""
        return R

    def shortcut(self) -> "Simulator | None":
        """A cheaper simulator whose summaries have the same distribution, if there is one.

        It serves for fitting unless the call gives its own `summary` or `R`.
        """
        return None


def for_call(
    simulator: Any,
    bounds: Mapping[str, tuple[float, float]],
    context: Mapping[str, Tensor],
    theta: Tensor | None = None,
) -> Any:
    """The simulator that a call works with, given its context (D, ...) and any theta (D, p).

    That is the user's own, unless `model` made it: a function's `n_draw` may depend on the context.
    """
    if not hasattr(simulator, "_for_call"):
        return simulator
    return simulator._for_call(bounds, context, theta)
