"""What the chunks of one fit have in common, and how a chunk's rows become a landscape."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._devices import frozen_copy, keep_freed_memory
from .._draws import Stream, inside_unit, row_keys, uniforms
from .._landscape import Context, Landscape, Model, Pilot, Space, Terms, Weights, share
from .._solvers import Stopping
from ._inputs import Inputs
from ._settings import Settings

_LONGEST_TRACE = 500


@dataclass(frozen=True)
class Plan:
    """What is decided once, before any chunk runs."""

    method: str
    rough: bool  # piecewise constant or chaotic
    n_summaries: int
    n_cov: int
    full_covariance: bool  # else there are too many summaries to estimate their correlations
    uncertainty: bool
    stepwise: bool
    reuse: bool
    rows_at_once: int
    simulations_at_once: int
    lone_row: bool
    deadline: float

    def applied_to(self, terms: Terms) -> Terms:
        return replace(terms, stepwise=self.stepwise, reuse=self.reuse, stack_points=self.lone_row)


class Observations(NamedTuple):
    """Data sets, reduced to what fitting needs."""

    summaries: Tensor  # (D, m)
    context: Context  # each (D, ...)
    start: Tensor | None  # (D, q), NaN where the engine is to choose


@dataclass(frozen=True)
class Engine:
    """It pickles as its three fields; a worker builds the rest again on its own device."""

    simulator: Any
    settings: Settings
    plan: Plan

    def __getstate__(self) -> dict[str, Any]:
        settings = replace(self.settings, executor=None)
        return {"simulator": self.simulator, "settings": settings, "plan": self.plan}

    @cached_property
    def model(self) -> Model:
        return build_model(self.simulator, self.settings)

    @cached_property
    def terms(self) -> Terms:
        return self.plan.applied_to(build_terms(self.model, self.settings))

    @cached_property
    def pilot(self) -> Pilot:
        plan = self.plan
        return Pilot(self.terms, plan.n_cov, self.settings.seed, plan.simulations_at_once)

    @cached_property
    def stopping(self) -> Stopping:
        settings, eps = self.settings, torch.finfo(self.settings.dtype).eps
        ftol = max(eps**0.64, 100 * eps) if settings.ftol is None else settings.ftol
        xtol = 4 * eps if settings.xtol is None else settings.xtol
        return Stopping(float(ftol), float(xtol), settings.max_iter, self.plan.deadline)

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """Room for what consecutive chunks in one process can share."""
        return {}

    @property
    def trace_length(self) -> int:
        return 1 + (self.settings.max_iter or _LONGEST_TRACE) if self.settings.trace else 0

    def resolution(self, n_sim: int) -> float:
        """A change of the whitened residual that stands out from a rough landscape's noise."""
        return 2 + 2 * math.sqrt(2 * self.plan.n_summaries / n_sim)

    def observe(self, inputs: Inputs) -> Observations:
        """From inputs on the device."""
        context, start = first_look(self.model, self.terms.space, inputs)
        return Observations(self.model.observe(inputs.data, context), context, start)

    def landscape(
        self, inputs: Inputs, seen: Observations, datasets: Tensor, restarts: Tensor
    ) -> Landscape:
        """The rows at these positions (B,) within the inputs, before any simulated weights."""
        if inputs.R is None:
            keys = row_keys(self.settings.seed, Stream.FIT, inputs.offset + datasets, restarts)
            noise = self.noise(keys, self.settings.n_sim, self.settings.scheme)
        elif inputs.R.shape[:2] == (1, 1) and len(datasets) > 1:
            noise = share(self.pilot.prepare(inside_unit(inputs.R[0])), len(datasets))
        else:
            noise = self.pilot.prepare(inside_unit(inputs.R[datasets % len(inputs.R), restarts]))
        return self.rows(noise, seen, datasets, self.settings.n_sim)

    def noise(self, keys: Tensor, n_sim: int, scheme: str = "independent") -> Any:
        """The noise of the rows with these keys (B,)."""
        n_draw = self.terms.process.n_draw
        return self.pilot.prepare(uniforms(keys, n_sim, n_draw, self.settings.dtype, scheme))

    def rows(self, noise: Any, seen: Observations, datasets: Tensor, n_sim: int) -> Landscape:
        """A landscape that sets this noise against these data sets (B,)."""
        observed = seen.summaries[datasets]
        relative = self.settings.distance == "relative"
        return Landscape(
            self.terms,
            noise,
            {name: value[datasets] for name, value in seen.context.items()},
            observed,
            Weights(1 / observed.abs() if relative else torch.ones_like(observed)),
            observed.new_full((len(observed),), self.resolution(n_sim)),
            observed.new_zeros(len(observed)),
        )


def build_model(simulator: Any, settings: Settings) -> Model:
    keep_freed_memory()
    return Model(simulator, settings.summary, settings.n_draw, settings.device, settings.dtype)


def build_terms(model: Model, settings: Settings) -> Terms:
    device, dtype = settings.device, settings.dtype
    return Terms(
        model.fitted,
        Space(settings.bounds, device, dtype),
        frozen_copy(settings.distance, device, dtype),
        settings.reduce,
        frozen_copy(settings.penalty, device, dtype),
        settings.compile,
    )


def first_look(model: Model, space: Space, inputs: Inputs) -> tuple[Context, Tensor | None]:
    """The full context, and a start (D, q) from `init` and the simulator's guess."""
    context = model.full_context(inputs.data, inputs.context)
    if inputs.random_init:
        return context, None
    start = inputs.init
    if start is None or start.isnan().any():
        guess = model.guess(inputs.data, context, len(space.names))
        if guess is not None:
            guess = guess.where(guess.isfinite(), math.nan)
            start = guess if start is None else start.where(~start.isnan(), guess)
    return context, None if start is None else space.to_free(start).clamp(space.lower, space.upper)
