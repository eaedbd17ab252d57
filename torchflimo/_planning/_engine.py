"""What the chunks of one fit have in common, and how a chunk's rows become a landscape."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._devices import frozen_copy, keep_freed_memory, needs_its_device
from .._landscape import Context, Landscape, Model, Objective, Pilot, Simulations, Space, share
from .._uniforms import Stream, inside_unit, row_keys
from ._backend import move_simulations, rebuild_simulations
from ._inputs import Inputs
from ._plan import Plan, make_plan
from ._probing import context_and_start
from ._settings import Settings
from ._sizes import batch_sizes, rows_on_shared_noise

_HOST = torch.device("cpu")


class Observations(NamedTuple):
    """Data sets, reduced to what fitting needs."""

    summaries: Tensor  # (D, m)
    context: Context  # each (D, ...)
    start: Tensor | None  # (D, q), NaN where the engine is to choose
    covariance: Tensor | None = None  # (D, m, m) of the summaries, if the user gave it


@dataclass(frozen=True)
class Engine:
    """A plan, with the user's functions ready on the device to carry it out."""

    simulator: Any  # as the user gave it
    settings: Settings
    plan: Plan
    model: Model
    unplanned: Objective  # before the plan has said how to evaluate it

    @classmethod
    def for_inputs(
        cls,
        simulator: Any,
        settings: Settings,
        inputs: Inputs,
        *,
        for_draws: bool,
        earlier: Mapping[str, Any],
    ) -> Self:
        """With a new plan.

        Planning is many small operations, each a launch on a GPU, so the CPU does it if it can.
        """
        if settings.device.type != "cpu":
            on_cpu = replace(settings, device=_HOST)
            try:
                host = cls.for_inputs(
                    simulator, on_cpu, inputs, for_draws=for_draws, earlier=earlier
                )
            except Exception as error:
                if not needs_its_device(error):
                    raise
            else:
                return host._moved(settings)._resized()
        model = build_model(simulator, settings)
        model.check_context(inputs.context)
        objective = build_objective(model, settings)
        plan, objective = make_plan(
            model, objective, inputs, settings, for_draws=for_draws, earlier=earlier
        )
        return cls(simulator, settings, plan, model, objective)

    @classmethod
    def for_plan(cls, simulator: Any, settings: Settings, plan: Plan) -> Self:
        """With a plan made earlier, perhaps in another process or for another device."""
        if settings.device.type != "cpu" and plan.backend != Simulations.backend:
            host = cls.for_plan(simulator, replace(settings, device=_HOST), plan)
            if host.unplanned.simulations.backend != Simulations.backend:
                return host._moved(settings)
        model = build_model(simulator, settings)
        objective = build_objective(model, settings)
        simulations = rebuild_simulations(objective, plan.probe, settings, plan.backend)
        return cls(simulator, settings, plan, model, replace(objective, simulations=simulations))

    def _moved(self, settings: Settings) -> Self:
        """From the CPU to the device of these settings."""
        model = build_model(self.simulator, settings)
        model.raw.summary_names = self.model.raw.summary_names
        objective = build_objective(model, settings)
        chosen = move_simulations(self.unplanned.simulations, objective, self.plan.probe, settings)
        objective = replace(objective, simulations=chosen)
        return replace(self, settings=settings, model=model, unplanned=objective)

    def _resized(self) -> Self:
        """With the host's plan made to suit this device."""
        plan, simulations = self.plan, self.unplanned.simulations
        rows, at_once = batch_sizes(
            plan.dry_run,
            self.settings,
            simulations=simulations,
            n_sim=plan.n_sim,
            n_cov=plan.n_cov,
            method=plan.method,
            full_covariance=plan.full_covariance,
            uncertainty=plan.uncertainty,
        )
        plan = replace(plan, rows_at_once=rows, simulations_at_once=at_once)
        return replace(self, plan=replace(plan, backend=simulations.backend))

    @cached_property
    def objective(self) -> Objective:
        objective, plan = self.unplanned, self.plan
        if objective.simulations.backend != Simulations.backend:
            return replace(objective, rough=plan.rough)
        eager = Simulations(objective.process, self.settings.dtype, plan.stepwise, plan.lone_row)
        return replace(objective, simulations=eager)

    @cached_property
    def pilot(self) -> Pilot:
        plan = self.plan
        return Pilot(self.objective, plan.n_cov, self.settings.seed, plan.simulations_at_once)

    def observe(self, inputs: Inputs) -> Observations:
        """From inputs on the device."""
        context, start = context_and_start(self.model, self.objective.space, inputs)
        return Observations(
            self.model.observe(inputs.data, context), context, start, inputs.covariance
        )

    def landscape(
        self, inputs: Inputs, observations: Observations, datasets: Tensor, restarts: Tensor
    ) -> Landscape:
        """The rows at these positions (B,) within the inputs, before any simulated weights."""
        if inputs.R is None:
            keys = row_keys(self.settings.seed, Stream.FIT, inputs.offset + datasets, restarts)
            noise = self.noise(keys, self.plan.n_sim, self.settings.scheme)
        elif inputs.R.shape[:2] == (1, 1) and len(datasets) > 1:
            noise = share(self.pilot.prepare(inside_unit(inputs.R[0])), len(datasets))
        else:
            places = datasets % len(inputs.R) * inputs.R.shape[1] + restarts
            noise = self.pilot.prepare(inside_unit(inputs.R.flatten(0, 1).index_select(0, places)))
        return self.rows(noise, observations, datasets, self.plan.n_sim)

    def rows_in_a_chunk(self, inputs: Inputs) -> int:
        """More than the plan's if the user's R serves every row, since noise then takes no room."""
        plan, shared = self.plan, inputs.R is not None and inputs.R.shape[:2] == (1, 1)
        if not (shared and self.objective.is_native and self.objective.simulations.numbers_kept):
            return plan.rows_at_once
        more = rows_on_shared_noise(plan.n_sim, plan.n_summaries, self.settings.n_free)
        return max(plan.rows_at_once, more)

    def noise(self, keys: Tensor, n_sim: int, scheme: str = "independent") -> Any:
        """The noise of the rows with these keys (B,)."""
        return self.objective.simulations.draw(keys, n_sim, scheme)

    def rows(
        self, noise: Any, observations: Observations, datasets: Tensor, n_sim: int
    ) -> Landscape:
        """A landscape that sets this noise against these data sets (B,)."""
        observed, covariance = observations.summaries[datasets], observations.covariance
        return Landscape(
            objective=self.objective,
            noise=noise,
            context={name: value[datasets] for name, value in observations.context.items()},
            observed=observed,
            weights=self.objective.distance.weights(observed),
            resolution=observed.new_full((len(observed),), self.plan.resolution(n_sim)),
            noise_size=observed.new_zeros(len(observed)),
            covariance=None if covariance is None else covariance[datasets],
        )


class Job(NamedTuple):
    """A planned call and its inputs. A result keeps it for diagnostics, but does not save it."""

    engine: Engine
    inputs: Inputs


def build_model(simulator: Any, settings: Settings) -> Model:
    keep_freed_memory()
    return Model(
        simulator,
        settings.summary,
        settings.n_draw,
        settings.device,
        settings.dtype,
        given=settings.given,
        observed=settings.observed,
    )


def build_objective(model: Model, settings: Settings) -> Objective:
    device, dtype = settings.device, settings.dtype
    return Objective(
        Simulations(model.fitted, dtype),
        Space(settings.bounds, device, dtype, settings.constraint),
        settings.distance.to(device, dtype),
        settings.reduce,
        frozen_copy(settings.penalty, device, dtype),
    )
