"""What the chunks of one fit have in common, and how a chunk's rows become a landscape."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._devices import frozen_copy, keep_freed_memory, needs_its_device
from .._landscape import (
    Context,
    Landscape,
    Model,
    Objective,
    Pilot,
    Points,
    Process,
    Simulations,
    Space,
    UnitSimulations,
    share,
)
from .._solvers import Status
from .._uniforms import Stream, inside_unit, row_keys
from .._warnings import warn
from ._auditing import audit_points, chosen_draws
from ._backend import move_simulations, of_datasets, rebuild_simulations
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
    _on_host: Process | None = None  # the fitted process on the CPU, if this is another device
    _successors: list["Engine"] = field(default_factory=list)  # that took over after an audit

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
        chosen = move_simulations(self.unplanned.simulations, objective, settings)
        objective = replace(objective, simulations=chosen)
        return replace(
            self, settings=settings, model=model, unplanned=objective, _on_host=self.model.fitted
        )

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
        obstacle = simulations.obstacle or plan.obstacle
        return replace(self, plan=replace(plan, backend=simulations.backend, obstacle=obstacle))

    @cached_property
    def objective(self) -> Objective:
        objective, plan = self.unplanned, self.plan
        steps = plan.smoothness and plan.smoothness.step_middle
        objective = replace(objective, rough=plan.rough, step_middle=steps)
        if objective.simulations.backend != Simulations.backend:
            return of_datasets(objective, self.settings)
        eager = Simulations(objective.process, self.settings.dtype, plan.stepwise, plan.lone_row)
        return of_datasets(replace(objective, simulations=eager), self.settings)

    @cached_property
    def pilot(self) -> Pilot:
        plan = self.plan
        return Pilot(self.objective, plan.n_cov, self.settings.seed, plan.simulations_at_once)

    @cached_property
    def _reference(self) -> Process | None:
        """A simulator may have a method of this name, which gives a slower and surer twin."""
        if not hasattr(self.simulator, "_reference"):
            return None
        return build_model(self.simulator._reference(), self.settings).fitted

    def audit(
        self,
        theta: Tensor,
        status: Tensor,
        context: Context,
        datasets: Tensor,
        lost: Tensor | None = None,
    ) -> None:
        """Raise a MismatchError unless the user's own code agrees at these answers (B, p).

        Each has a status (B,) and a data set (B,), which indexes the context and the shares `lost`.
        """
        simulations = self.objective.simulations
        if isinstance(simulations, UnitSimulations):
            simulations = simulations.units
        if simulations.backend == Simulations.backend and self._reference is None:
            return
        found = theta.isfinite().all(1, keepdim=True)
        if not found.all():  # a row may have failed through the kernel's fault
            theta = theta.where(found, self.plan.probe.theta[0].to(theta))
            tried = found[:, 0] | ((status != Status.INVALID_DATA) & (status != Status.TIME_LIMIT))
            if not tried.any():
                return
            theta, datasets = theta[tried], datasets[tried]
        points = Points(theta, {name: value[datasets] for name, value in context.items()})
        lost = None if lost is None else lost[datasets]
        names, plan = tuple(self.settings.bounds), self.plan
        audit_points(
            simulations, self._on_host, self._reference, points, names, plan.n_sim, plan.n_cov, lost
        )

    def audit_draws(self, draws: Mapping[str, Tensor], context: Context, datasets: Tensor) -> None:
        """As `audit`, for some of a chunk's draws, whose data sets (B,) are in order."""
        rows = chosen_draws(draws["theta"], datasets)
        self.audit(draws["theta"][rows], draws["status"][rows], context, datasets[rows])

    def without_kernel(self, inputs: Inputs, reason: str, begun: bool) -> "Engine":
        """After a failed audit: an engine for the user's own code, with a warning.

        It is planned afresh, which names any mistake in that code. If the run has `begun`, its
        rows keep one method.
        """
        plan, twin = self.plan, getattr(self.simulator, "_reference", lambda: self.simulator)()
        engine = Engine.for_inputs(
            twin,
            replace(self.settings, compile=False),
            inputs,
            for_draws=plan.smoothness is not None,
            earlier={"uncertainty": plan.uncertainty} | ({"method": plan.method} if begun else {}),
        )
        obstacle = f"{self.objective.process.name} cannot run as a kernel, because {reason}"
        warn(
            f"{obstacle}. Your own code gives the answer instead, more slowly. Check that it does "
            "not depend on the number of rows or simulations, or on earlier calls."
        )
        plan = replace(engine.plan, stopping=plan.stopping, obstacle=obstacle)
        self._successors.append(replace(engine, plan=plan))
        return self._successors[-1]

    @property
    def as_run(self) -> "Engine":
        """The engine that a finished run is to be described by, and continued with."""
        return self._successors[-1] if self._successors else self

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
            if isinstance(simulations := self.objective.simulations, UnitSimulations):
                noise: Any = simulations.own_noise(keys)
            else:
                noise = self.noise(keys, self.plan.n_sim, self.settings.scheme)
        elif inputs.R.shape[:2] == (1, 1) and len(datasets) > 1:
            noise = share(self.pilot.prepare(inside_unit(inputs.R[0])), len(datasets))
        else:
            places = datasets % len(inputs.R) * inputs.R.shape[1] + restarts
            R = inputs.R.flatten(0, 1)
            in_order = R.is_cpu and places.equal(torch.arange(len(R), device=R.device))
            noise = self.pilot.prepare(inside_unit(R if in_order else R.index_select(0, places)))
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
        units=settings.units,
    )


@lru_cache(maxsize=8)  # calls mostly share their bounds
def _box(bounds: tuple, device: torch.device, dtype: torch.dtype) -> Space:
    return Space(dict(bounds), device, dtype)


def build_objective(model: Model, settings: Settings) -> Objective:
    device, dtype = settings.device, settings.dtype
    if settings.constraint is None:
        space = _box(tuple(settings.bounds.items()), device, dtype)
    else:
        space = Space(settings.bounds, device, dtype, settings.constraint)
    return Objective(
        Simulations(model.fitted, dtype),
        space,
        settings.distance.to(device, dtype),
        settings.reduce,
        frozen_copy(settings.penalty, device, dtype),
    )
