"""The plan: every automatic choice of a call, made once, before any chunk runs.

An option that the user or the simulator set is taken as it is. The later stages read the plan.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch

from .._landscape import DryRun, Model, Objective, Smoothness, typical_points
from .._solvers import Stopping, find_method
from ._backend import TraceRows, choose_simulations, gradient_obstacle, keep_probe, of_datasets
from ._costs import jacobian_pays
from ._inputs import Inputs
from ._probing import check_functions, check_model, probe_landscape, probe_points, warn_of_constants
from ._settings import Settings
from ._sizes import batch_sizes, draws_at_once
from ._strategy import MOST_PARAMETERS_BY_SIMPLEX, ROUGH, SMOOTH, Strategy

_DEFAULT_N_SIM = 50  # simulation error then widens an interval by 1%
_SIMULATIONS_A_SPARE_SUMMARY = 4
_MOST_CHOSEN_SIMULATIONS = 400
_DEFAULT_N_STARTS = 6
# The pilot estimates a standard deviation to 2% from 1000 simulations, and needs many for each
# summary to invert their covariance.
_PILOT_SIMULATIONS_A_SUMMARY = 40
_LEAST_N_COV, _MOST_N_COV = 1000, 4000
_LEAST_PILOT_SIMULATIONS_A_SUMMARY = 4
# Above these, matrices for each row cost more than the fit.
_MOST_CORRELATED_SUMMARIES = 256
_MOST_PARAMETERS_WITH_UNCERTAINTY = 256
_LEAST_ROOM_TO_STACK = 32  # rows, for a lone row's points to be simulated in one call
_FTOL_POWER = 0.64  # of the machine epsilon: 1e-10 in float64, and 4e-5 in float32
_LEAST_FTOL, _DEFAULT_XTOL = 100, 4  # in machine epsilons, to stay clear of rounding
_LONGEST_TRACE = 500
# Kept for each data set. In a large batch they would outweigh all else, so it keeps fewer, down to
# about as many as are effective.
_MOST_REFINED_DRAWS, _LEAST_REFINED_DRAWS, _REFINED_NUMBERS = 512, 64, 2**25


@dataclass(frozen=True, kw_only=True)
class Plan:
    method: str
    smoothness: Smoothness | None  # None if nothing needed the probe
    strategy: Strategy
    n_summaries: int
    n_sim: int
    n_cov: int
    n_starts: int
    full_covariance: bool  # else there are too many summaries to estimate their correlations
    uncertainty: bool
    stopping: Stopping
    trace_length: int
    n_refined_draws: int
    stepwise: bool  # the simulator calls run_steps
    rows_at_once: int
    simulations_at_once: int
    lone_row: bool
    backend: str  # what runs the simulator
    obstacle: str | None  # why that is not a kernel, or only in part
    probe: TraceRows
    dry_run: DryRun

    @property
    def rough(self) -> bool:
        return self.strategy.rough

    def resolution(self, n_sim: int) -> float:
        """A change of the whitened residual that stands out from a rough landscape's noise.

        Two unrelated means of n_sim simulations lie sqrt(2 m / n_sim) apart. This is twice that,
        beyond two standard deviations of the data.
        """
        return 2 + 2 * math.sqrt(2 * self.n_summaries / n_sim)


def make_plan(
    model: Model,
    objective: Objective,
    inputs: Inputs,
    settings: Settings,
    *,
    for_draws: bool,
    earlier: Mapping[str, Any],
    obstacle: str | None = None,
) -> tuple[Plan, Objective]:
    """Check the simulator against the data, and choose whatever the settings leave open.

    It also returns the objective, with its kernel if there is one.
    `earlier` may hold the method and the uncertainty that another release chose for this run.
    With an `obstacle`, no kernel is tried.
    """
    stopping = choose_stopping(settings)
    x, context = probe_points(model, objective, inputs, settings)
    theta = objective.space.to_theta(typical_points(objective, x)[0])
    probe, eager = keep_probe(theta, context), objective
    objective = replace(eager, simulations=choose_simulations(eager, probe, settings, obstacle))
    dry_run = check_model(model, theta, context, inputs, objective.simulations)
    check_functions(objective, theta, dry_run.n_summaries)
    if dry_run.constant and obstacle is None:  # else it has warned already
        warn_of_constants(objective, dry_run.constant, x, context)

    rough, smoothness = _assumed_roughness(settings), None
    if rough is None or for_draws:
        smoothness = probe_landscape(
            model,
            of_datasets(objective, settings),
            inputs,
            settings,
            (x, context),
            dry_run.n_summaries,
        )
        if settings.given is not None:
            # Which simulations count changes with theta, and no derivative sees that.
            smoothness = smoothness._replace(rough=True)
        rough = smoothness.rough if rough is None else rough
    m = dry_run.n_summaries
    n_cov, full_covariance = choose_n_cov(settings, m)
    n_sim = choose_n_sim(settings, m, full_covariance)
    pays = jacobian_pays(objective.simulations, dry_run, n_sim, settings.n_free)
    method = earlier.get("method") or choose_method(
        settings, smoothness, objective.process.name, pays
    )
    simulations = of_datasets(objective, settings).simulations
    if obstacle := gradient_obstacle(method, simulations, settings, rough):
        return make_plan(
            model, eager, inputs, settings, for_draws=for_draws, earlier=earlier, obstacle=obstacle
        )
    uncertainty = earlier.get("uncertainty", settings.uncertainty)
    if uncertainty is None:
        uncertainty = settings.n_free <= _MOST_PARAMETERS_WITH_UNCERTAINTY
    rows, at_once = batch_sizes(
        dry_run,
        settings,
        simulations=objective.simulations,
        n_sim=n_sim,
        n_cov=n_cov,
        method=method,
        full_covariance=full_covariance,
        uncertainty=uncertainty,
    )
    plan = Plan(
        method=method,
        smoothness=smoothness,
        strategy=ROUGH if rough else SMOOTH,
        n_summaries=m,
        n_sim=n_sim,
        n_cov=n_cov,
        n_starts=settings.n_starts or _DEFAULT_N_STARTS,
        full_covariance=full_covariance,
        uncertainty=uncertainty,
        stopping=stopping,
        trace_length=1 + (settings.max_iter or _LONGEST_TRACE) if settings.trace else 0,
        n_refined_draws=choose_refined_draws(settings, len(inputs)),
        dry_run=dry_run,
        stepwise=dry_run.stepwise,
        rows_at_once=rows,
        simulations_at_once=at_once,
        lone_row=len(inputs) * settings.n_restarts == 1 and rows >= _LEAST_ROOM_TO_STACK,
        backend=objective.simulations.backend,
        obstacle=objective.simulations.obstacle,
        probe=probe,
    )
    return plan, objective


def choose_n_sim(settings: Settings, m: int, full_covariance: bool) -> int:
    """The simulations in a landscape, for m summaries."""
    if settings.n_sim is not None:
        return settings.n_sim
    if not (settings.distance.simulates_weights and full_covariance):
        return _DEFAULT_N_SIM
    # Every spare summary adds simulation noise to the slopes, which passes for information.
    wanted = _SIMULATIONS_A_SPARE_SUMMARY * (m - settings.n_free)
    return max(_DEFAULT_N_SIM, min(wanted, _MOST_CHOSEN_SIMULATIONS))


def choose_n_cov(settings: Settings, m: int) -> tuple[int, bool]:
    """The pilot's simulations, and whether they estimate the correlations of m summaries."""
    if m > _MOST_CORRELATED_SUMMARIES:
        return settings.n_cov or _LEAST_N_COV, False
    n_cov = settings.n_cov or min(max(_PILOT_SIMULATIONS_A_SUMMARY * m, _LEAST_N_COV), _MOST_N_COV)
    least = _LEAST_PILOT_SIMULATIONS_A_SUMMARY * m
    if n_cov < least and settings.distance.simulates_weights:
        raise ValueError(f"n_cov is {n_cov}, too few to weigh {m} summaries. Use {least} or more.")
    return n_cov, n_cov >= least


def choose_refined_draws(settings: Settings, n_datasets: int) -> int:
    if "refine" in settings.explicit:
        return _MOST_REFINED_DRAWS
    affordable = _REFINED_NUMBERS // max(1, n_datasets * len(settings.bounds))
    return max(_LEAST_REFINED_DRAWS, min(affordable, _MOST_REFINED_DRAWS))


def choose_stopping(settings: Settings) -> Stopping:
    """The time limit runs from this call."""
    eps = torch.finfo(settings.dtype).eps
    ftol = max(eps**_FTOL_POWER, _LEAST_FTOL * eps) if settings.ftol is None else settings.ftol
    xtol = _DEFAULT_XTOL * eps if settings.xtol is None else settings.xtol
    deadline = math.inf if settings.time_limit is None else time.time() + settings.time_limit
    return Stopping(float(ftol), float(xtol), settings.max_iter, deadline)


def choose_method(
    settings: Settings, smoothness: Smoothness | None, simulator: str, jacobian_pays: bool = True
) -> str:
    if smoothness is None:
        return settings.method
    if settings.method != "auto":
        if find_method(settings.method).needs_gradient and not smoothness.differentiable:
            raise ValueError(
                f"method={settings.method!r} needs gradients, and none reach theta through "
                f"{simulator}. Use method='auto', which needs none."
            )
        return settings.method
    smooth = smoothness.differentiable and not smoothness.rough
    if settings.distance.squared and smoothness.smooth_penalty:
        if not smooth:
            return "secant"
        return "gauss-newton" if jacobian_pays else "l-bfgs"
    if settings.n_free == 1:
        return "brent"
    return "l-bfgs" if smooth and settings.n_free > MOST_PARAMETERS_BY_SIMPLEX else "nelder-mead"


def _assumed_roughness(settings: Settings) -> bool | None:
    """What the user's method says of the landscape; None if only the probe can tell."""
    if settings.method == "secant":
        return True
    if settings.method == "gauss-newton" and settings.uncertainty is False:
        return False  # only standard errors would need to know
    return None


def plan_for_draws(plan: Plan, settings: Settings, n_matched: int) -> Plan:
    """The plan for rows of one simulation, which match so many summaries."""
    m = plan.n_summaries
    matrices = m * (m * plan.full_covariance + settings.n_free)
    rows = draws_at_once(plan.rows_at_once * plan.n_sim, matrices, settings.device)
    return replace(plan, n_sim=1, n_summaries=n_matched, rows_at_once=rows, lone_row=False)
