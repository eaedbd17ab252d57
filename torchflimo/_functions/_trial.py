"""Trying a function at a few points, to learn what it needs and whether it runs on tensors."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from ._array import branching
from ._batched import BatchedRuns
from ._elementwise import selecting
from ._errors import ObstacleError, RefusalError, is_in_a_while, users_line
from ._function import Function
from ._real import N_KEYS, Outcome, RealRuns, refuse_unless_repeated, stacked, unrepeatable
from ._watch import no_entropy

_N_COMPARED = 8  # simulations on which the run on tensors must give the real one's data
_MOST_POINTS = 64  # at which the function may fail before it is given up
_MARGIN = 0.1  # of a parameter's range, which the points keep from its bounds
_TOLERANCE = 1e-6  # of the data's size: more than two implementations of a quantile differ by
_NUDGE = 1e-9  # of the inputs. Where that moves the data, chaos or a threshold magnifies rounding.


class Form(NamedTuple):
    """How a function is run."""

    tensors: bool  # it takes its parameters as tensors
    event: tuple[int, ...]
    n_draw: int
    writes: bool = False  # as in `BatchMode`
    obstacle: str | None = None  # why it runs one simulation at a time


class Points(NamedTuple):
    theta: np.ndarray  # (n, p)
    context: dict[str, np.ndarray]  # each (n, ...)

    def at(self, rows: list[int]) -> "Points":
        return Points(self.theta[rows], {name: x[rows] for name, x in self.context.items()})


def trial_points(
    bounds: Mapping[str, tuple[float, float]],
    context: Mapping[str, np.ndarray],
    hints: np.ndarray | None,
) -> Points:
    """All over the bounds, after any values (D, p) that the user gave, which may hold NaN."""
    lower, upper = np.array(list(bounds.values()), float).T
    u = _uniforms(_MOST_POINTS, len(lower))[:, 0] * (1 - 2 * _MARGIN) + _MARGIN
    u[0] = 0.5
    odds = u / (1 - u)
    with np.errstate(invalid="ignore"):
        one_sided = np.where(np.isfinite(lower), lower + odds, upper - odds)
        theta = np.where(np.isfinite(lower) | np.isfinite(upper), one_sided, np.log(odds) + 0.5)
        theta = np.where(np.isfinite(upper - lower), lower + (upper - lower) * u, theta)
    if hints is not None:
        theta[0] = np.where(np.isnan(hints[0]), theta[0], hints[0])
    rows = np.arange(_MOST_POINTS)
    return Points(theta, {name: value[rows % len(value)] for name, value in context.items()})


def _uniforms(n: int, n_draw: int) -> np.ndarray:
    """(n, 1, n_draw), the same in every call."""
    return np.random.default_rng(0).random((n, 1, n_draw))


class FirstRun(NamedTuple):
    """What one simulation showed. While that stays the same, so does the function's form."""

    point: int
    theta: np.ndarray  # (1, p)
    y: np.ndarray  # (*event)
    n_draw: int
    met: list

    def repeats(self, real: RealRuns, context: Mapping[str, np.ndarray]) -> bool:
        own = {name: value[[self.point % len(value)]] for name, value in context.items()}
        y = _outcome(real, Points(self.theta, own), _uniforms(1, 0))
        same = isinstance(y, np.ndarray) and np.array_equal(y, self.y, equal_nan=True)
        return same and (real.used, real.met) == (self.n_draw, self.met)


def _first_run(real: RealRuns, points: Points) -> FirstRun:
    """At the first of the points at which the function gives data."""
    errors: list[Exception] = []
    for point in range(_MOST_POINTS):
        outcome = _outcome(real, points.at([point]), _uniforms(1, 0))
        if isinstance(outcome, np.ndarray) and (outcome.ndim or not np.isnan(outcome)):
            return FirstRun(point, points.theta[[point]], outcome, real.used, real.met)
        errors.append(outcome if isinstance(outcome, Exception) else ValueError("It gave NaN."))
        if isinstance(outcome, TypeError | AttributeError | NameError):  # at any parameters
            break
    raise errors[0]


def _outcome(real: RealRuns, point: Points, R: np.ndarray) -> Outcome:
    """The points are ours, so the function may well reject some."""
    try:
        return real.run(point.theta, R, point.context, in_order=True)[0]
    except RefusalError:
        raise
    except Exception as error:
        return error


def try_function(function: Function, points: Points) -> tuple[Form, RealRuns, FirstRun]:
    """Raise if the function must be refused."""
    real, first = _first_that_runs(function, points)
    with no_entropy():
        again = _outcome(real, points.at([first.point]), _uniforms(1, 0))
    refuse_unless_repeated(first.y, again)
    if real.used != first.n_draw:  # as when a helper caches its draws
        raise unrepeatable()
    form = Form(real.tensors, first.y.shape, max(first.n_draw, 1))
    for writes in (False, True)[: 1 + real.tensors]:
        obstacle = _obstacle(BatchedRuns(function, real.tensors, writes), real, form, points, first)
        if obstacle is None:
            return form._replace(writes=writes), real, first
    return form._replace(n_draw=N_KEYS, obstacle=obstacle), real, first


def _first_that_runs(function: Function, points: Points) -> tuple[RealRuns, FirstRun]:
    """With NumPy's numbers, unless the function computes with PyTorch and accepts tensors."""
    plain, found = RealRuns(function, tensors=False), None
    try:
        found = plain, _first_run(plain, points)
        if not plain.met_torch:
            return found
    except RefusalError:
        raise
    except Exception as error:
        failure = error
    with_tensors = RealRuns(function, tensors=True)
    try:
        with warnings.catch_warnings(action="ignore"):  # as of NumPy's functions on tensors
            return with_tensors, _first_run(with_tensors, points)
    except RefusalError:
        raise
    except Exception as error:
        if found is not None:
            return found
        raise (error if isinstance(failure, TypeError | AttributeError) else failure) from None


def _obstacle(
    batched: BatchedRuns, real: RealRuns, form: Form, points: Points, first: FirstRun
) -> str | None:
    """Why the function cannot run on tensors, if it cannot."""
    points = points.at([(first.point + i) % _MOST_POINTS for i in range(_N_COMPARED)])
    R = _uniforms(_N_COMPARED, form.n_draw)
    theta, both = (
        torch.from_numpy(np.concatenate([x, x * (1 - _NUDGE)])) for x in (points.theta, R)
    )
    context = {name: torch.from_numpy(np.concatenate([x, x])) for name, x in points.context.items()}
    try:
        with torch.no_grad():
            y, nudged = np.split(batched.run(theta, both, context).flatten(1).numpy(), 2)
    except RefusalError:
        raise
    except Exception as error:
        return _explained(error)
    outcomes = [_outcome(real, points.at([i]), R[i : i + 1]) for i in range(_N_COMPARED)]
    truth = stacked(outcomes, form.event).reshape(_N_COMPARED, -1)
    if truth.shape == y.shape:
        stable = np.logical_and.accumulate(_close(y, nudged), 1)
        failed = ~np.isfinite(truth).all(1) & ~np.isfinite(y).all(1)
        if (_close(truth, y) | ~stable | failed[:, None]).all():
            return None
    return "it gives other data on tensors than on real numbers"


def _close(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(n, k) each."""
    size = np.nan_to_num(np.abs(a), posinf=0.0)
    with np.errstate(invalid="ignore"):
        near = np.abs(a - b) <= _TOLERANCE * (size + np.median(size, 1, keepdims=True))
    return near | (a == b) | (np.isnan(a) & np.isnan(b))


def _explained(error: BaseException) -> str:
    """The cause, the user's line, and how to rewrite it."""
    line, cause = users_line(error), error
    while not isinstance(cause, ObstacleError) and (cause.__cause__ or cause.__context__):
        cause = cause.__cause__ or cause.__context__  # type: ignore[assignment]
    if not isinstance(cause, ObstacleError):
        cause = _from_pytorch(error)
    remedy = cause.remedy
    if cause.cause == branching().cause and is_in_a_while(error):
        remedy = (
            "A loop that runs until an event cannot be batched. If steps of fixed length will do, "
            "write a `for` loop over them, with np.where in place of `if`"
        )
    if ": `assert " in line:
        remedy = "Remove the check: the bounds keep the parameters valid"
    line = "" if ", line " in cause.cause else line
    return f"{cause.cause}{line}{f'. {remedy}' if remedy else ''}"


def _from_pytorch(error: BaseException) -> ObstacleError:
    text = str(error)
    if "data-dependent control flow" in text:
        return branching()
    if ".item()" in text or "doesn't have storage" in text:
        return ObstacleError("it takes simulated values out of PyTorch", "Keep them as tensors")
    if "dynamic shape" in text:
        return selecting()
    return ObstacleError(f"on tensors it raises {type(error).__name__}: {text[:200]}")
