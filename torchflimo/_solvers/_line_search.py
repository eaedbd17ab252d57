"""A line search on a box, along the directions that Newton or L-BFGS supplies.

The trial point is clamp(x + t d). Variables that the gradient presses against a near bound go
straight to it, and the model moves the others (Bertsekas's projected Newton method). An iteration
evaluates one trial: if the loss falls enough a new direction starts there, otherwise t shrinks.
A row ends when the model expects no more, and a step down the gradient alone confirms it.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ._box import ROUNDING, inward, off_bounds, room, tolerance, typical_size
from ._loop import Stopping, running_status
from ._problem import Problem
from ._status import RUNNING, Status

_GOLDEN_SECTION = 0.381966  # its multiples never line up
# The tests of a step: sufficient decrease and curvature (Nocedal and Wright 2006, section 3.1),
# and the approximate Wolfe condition of Hager and Zhang (2005).
_ARMIJO, _WOLFE, _APPROXIMATE_WOLFE = 1e-4, 0.9, 0.8
_EXPANSION = 4  # of the length, after a step along which the loss is concave
_BACKTRACK = (0.1, 0.5)  # the usual safeguards on a parabola's share of the length
_BLIND_BACKTRACK = 0.25  # where the loss was not finite
_SAME_LENGTH = 0.01  # share within which a step has ended on a bound
# In machine epsilons of x: a move that survives rounding, a step not worth shortening, and the
# error of a step that was aimed at a bound.
_LEAST_MOVE, _SPENT_MOVE, _LANDING_ERROR = 16, 64, 8
# In units of a variable's size.
_LONGEST_MOVE = 1e3  # a nearly flat model must not throw x out of sight
_ACTIVE_MARGIN = 1e-3  # a bound this near can hold a variable (Bertsekas 1982)
_FIRST_LOOK = 1e-4  # ten times further at each idle iteration
_LONGEST_CHECK = 0.01  # the last step only tests the slope, so it stays local
_CHECK_GAIN = 10  # times the gain that is given up, so that a real slope shows
# A step covers most of the way to a bound, and all of it only from this near.
_APPROACH, _TOUCH_SHARE, _TOUCH_HAIRS = 0.9, 0.02, 100
_HAIR_POWER = 0.8  # of the machine epsilon: the gap left to a bound where the loss is undefined
_NOISE_IN_ROUNDINGS = 100  # a promised gain below this is no sign of a stall


class Direction(NamedTuple):
    move: Tensor  # (B, p)
    gain: Tensor  # (B,) the fall of the loss that the move is worth
    convex: Tensor  # (B,): the model has seen that the loss curves upwards


class Box(NamedTuple):
    """What a step needs of the problem and the stopping rule."""

    lower: Tensor  # (p,)
    upper: Tensor  # (p,)
    magnitude: Tensor  # (B,)
    ftol: Tensor  # ()
    xtol: Tensor  # ()


# The loss (B,), its gradient (B, p), and any higher derivative.
Evaluation = tuple[Tensor, ...]


class Curvature(Protocol):
    """What is known of the second derivatives, held in a `memory` tensor (B, ...).

    All that follows `evaluate` is a pure function of tensors, and runs inside a step's kernel.
    """

    patience: int  # successive idle iterations that end a row

    def default_max_iter(self, p: int) -> int: ...

    def evaluate(self, problem: Problem, x: Tensor) -> Evaluation: ...

    def first_memory(self, at: Evaluation, size: Tensor, width: Tensor) -> Tensor:
        """For variables of this size (B, p), in a box of this width (p,)."""

    def learn(self, state: "State", at_trial: Evaluation, rows: Tensor) -> Tensor:
        """The memory, after these rows (B,) have taken in the trial."""

    def diagonal(self, memory: Tensor) -> Tensor:
        """The size (B, p) of the Hessian's diagonal."""

    def direction(self, memory: Tensor, gradient: Tensor, free: Tensor, size: Tensor) -> Direction:
        """A way down that moves only `free` (B, p). `size` (B, p) is signed towards more room."""


class State(NamedTuple):
    x: Tensor  # (B, p)
    loss: Tensor  # (B,)
    status: Tensor  # (B,)
    gradient: Tensor  # (B, p)
    memory: Tensor  # (B, ...)
    origin: Tensor  # (B, p), the start
    lower: Tensor  # (B, p): the box, less a hair where the loss is undefined on the bound
    upper: Tensor  # (B, p)
    move: Tensor  # (B, p)
    reach: Tensor  # (B, p), how far each variable may go along the move
    trial: Tensor  # (B, p)
    gain: Tensor  # (B,)
    settled: Tensor  # (B,): the model expects nothing more
    length: Tensor  # (B,) t
    idle: Tensor  # (B,)


class LineSearch:
    def __init__(self, curvature: Curvature) -> None:
        self.curvature = curvature

    def default_max_iter(self, p: int) -> int:
        return self.curvature.default_max_iter(p)

    def start(self, problem: Problem, x: Tensor, stopping: Stopping) -> State:
        """From an infinite loss, the start is a trial like any other."""
        lower, upper = problem.lower, problem.upper
        at_start = self.curvature.evaluate(problem, x)
        # The one read on the host: a second evaluation is seldom needed.
        undefined = ~_finite(*at_start[:2])
        if undefined.any():
            x = off_bounds(x, lower, upper).where(undefined[:, None], x)
            at_start = self.curvature.evaluate(problem, x)
        state = problem.run(self._first_state, at_start, x, lower=lower, upper=upper)
        return self._judge(problem, state, at_start, stopping)

    def step(self, problem: Problem, state: State, stopping: Stopping) -> State:
        return self._judge(problem, state, self.curvature.evaluate(problem, state.trial), stopping)

    def _judge(
        self, problem: Problem, state: State, at_trial: Evaluation, stopping: Stopping
    ) -> State:
        return problem.run(
            self._advance,
            state,
            at_trial,
            problem.magnitude,
            lower=problem.lower,
            upper=problem.upper,
            tolerances=stopping.tolerances(problem.lower),
        )

    def _first_state(self, at: Evaluation, x: Tensor, lower: Tensor, upper: Tensor) -> State:
        zero, still = torch.zeros_like(at[0]), torch.zeros_like(x)
        return State(
            x=x,
            loss=zero + torch.inf,
            status=running_status(zero),
            gradient=at[1],
            memory=self.curvature.first_memory(at, typical_size(x, x, lower, upper), upper - lower),
            origin=x,
            lower=lower.expand_as(x),
            upper=upper.expand_as(x),
            move=still,
            reach=still,
            trial=x,
            gain=zero,
            settled=zero.bool(),
            length=zero,
            idle=zero,
        )

    def _advance(
        self,
        state: State,
        at_trial: Evaluation,
        magnitude: Tensor,
        lower: Tensor,
        upper: Tensor,
        tolerances: Tensor,
    ) -> State:
        """Judge the trial, and propose the next."""
        box = Box(lower, upper, magnitude, *tolerances.unbind())
        eps, trial, (loss, gradient) = torch.finfo(magnitude.dtype).eps, state.trial, at_trial[:2]
        finite = _finite(*at_trial)
        taken = trial - state.x
        arrived = ((trial == state.lower) | (trial == state.upper)) & (taken != 0)
        slope, end_slope = (state.gradient * taken).sum(-1), (gradient * taken).sum(-1)
        rise, rounding = loss - state.loss, ROUNDING * eps * state.loss.abs()
        accepted = finite & _falls_enough(rise, rounding, slope, end_slope)
        steep = accepted & (end_slope < _WOLFE * slope) & ~arrived.any(-1)
        spent = (state.length * state.gain <= rounding) | _within(state, taken, _SPENT_MOVE * eps)
        failed = ~accepted & (spent | (state.settled & finite))
        idle = torch.where(accepted & (steep | ~state.settled), 0, state.idle + (accepted | failed))

        x = trial.where(accepted[:, None], state.x)
        lower, upper, retry = _narrow(box, state, x, trial, arrived & ~finite[:, None])
        moved = state._replace(
            x=x,
            loss=loss.where(accepted, state.loss),
            gradient=gradient.where(accepted[:, None], state.gradient),
            memory=self.curvature.learn(state, at_trial, accepted | (failed & finite)),
            lower=lower,
            upper=upper,
            idle=idle,
        )
        concave = steep & (end_slope <= slope)
        length = (_EXPANSION * state.length).clamp(min=1).where(concave, 1.0)
        aimed = self._aim(box, moved, length)
        shorter = _shorter(state, slope, rise.where(finite, torch.nan))
        fresh = accepted | failed | retry
        outcome = _outcome(box, aimed, state, gradient)
        state = aimed._replace(
            status=outcome.where(idle >= self.curvature.patience, RUNNING),
            move=aimed.move.where(fresh[:, None], state.move),
            reach=aimed.reach.where(fresh[:, None], state.reach),
            length=aimed.length.where(fresh, shorter),
        )
        return state._replace(trial=_trial(state))

    def _aim(self, box: Box, state: State, length: Tensor) -> State:
        """The state with a new direction, to be tried first at about this length (B,)."""
        x, gradient, lower, upper = state.x, state.gradient, state.lower, state.upper
        eps = torch.finfo(x.dtype).eps
        size = typical_size(x, state.origin, lower, upper)
        roomy = size.where(upper - x >= x - lower, -size)
        downhill = room(x, -gradient, lower, upper)
        pressed = downhill * self.curvature.diagonal(state.memory) < gradient.abs()
        held = pressed & (downhill <= _ACTIVE_MARGIN * size)
        landing = (-gradient.sign() * downhill).where(held, 0.0)

        move, gain, convex = self.curvature.direction(state.memory, gradient, ~held, roomy)
        gain = gain - (gradient * landing).sum(-1)
        negligible = box.ftol * state.loss.abs() + _rounding(box, state.loss)
        small = (gain <= negligible) | _within(state, move + landing, box.xtol)
        settled = small & (convex | held.all(-1))
        move = move.where(room(x, move, lower, upper) != 0, 0.0)
        # Curvature met at a singularity can hide a slope, so the last step does without it.
        last = settled & (state.idle == self.curvature.patience - 1)
        check = _steepest(gradient.where(~held, 0.0), size, _CHECK_GAIN * negligible.maximum(gain))
        move = check.where(last[:, None], move)
        move = (move + landing).nan_to_num(0.0, 0.0, 0.0)

        move = _look_around(state, move, size)
        # A move must be long enough to change x, and short enough to stay in sight.
        least = tolerance(x, state.origin, _LEAST_MOVE * eps)
        stretch = (least / move.abs()).amin(-1, keepdim=True)
        move = move * stretch.nan_to_num(posinf=1.0).clamp(min=1)
        longest = ((_LONGEST_MOVE * size).minimum(upper - lower) / move.abs()).amin(-1)
        reach = _reach(box, state, move, size, settled)
        return state._replace(
            move=move, reach=reach, gain=gain, settled=settled, length=length.minimum(longest)
        )


def _falls_enough(rise: Tensor, rounding: Tensor, slope: Tensor, end_slope: Tensor) -> Tensor:
    """Armijo's test (B,). Where rounding hides the fall, the slopes at both ends still show it."""
    hidden_fall = (rise <= rounding) & (slope < 0) & (end_slope < -_APPROXIMATE_WOLFE * slope)
    return (rise < _ARMIJO * slope.clamp(max=0)) | hidden_fall


def _look_around(state: State, move: Tensor, size: Tensor) -> Tensor:
    """The move (B, p). Without any slope, only a look around tells a minimum from a plateau."""
    x, turn = state.x, state.idle[:, None] + 1
    level = ((state.gradient == 0) & (move == 0)).all(-1, keepdim=True)
    places = torch.arange(1, x.shape[1] + 1, dtype=x.dtype, device=x.device)
    pattern = 2 * (_GOLDEN_SECTION * turn * places).frac() - 1
    look = inward(x, _FIRST_LOOK * 10**turn * pattern * size, state.lower, state.upper) - x
    return look.where(level, move)


def _reach(box: Box, state: State, move: Tensor, size: Tensor, settled: Tensor) -> Tensor:
    """How far (B, p) each variable may go.

    Models often degenerate on a bound, so it is approached before it is touched.
    """
    distance = room(state.x, move, state.lower, state.upper)
    hair = room(state.x, move, box.lower, box.upper) - distance
    near = (_TOUCH_HAIRS * hair).where(hair > 0, _TOUCH_SHARE * size)
    return distance.where((distance <= near) | settled[:, None], _APPROACH * distance)


def _steepest(gradient: Tensor, size: Tensor, gain: Tensor) -> Tensor:
    """The move (B, p) down the gradient, in units of `size`, whose slope promises the gain (B,)."""
    slopes = gradient * size
    steepness = slopes.norm(dim=-1, keepdim=True)
    return -size * (slopes / steepness) * (gain[:, None] / steepness).clamp(max=_LONGEST_CHECK)


def _finite(*tensors: Tensor) -> Tensor:
    """The rows (B,) in which all of the tensors (B, ...) are finite."""
    return torch.stack([(0 * t[..., None]).flatten(1).sum(1) for t in tensors]).sum(0) == 0


def _rounding(box: Box, loss: Tensor) -> Tensor:
    """The rounding error (B,) of a loss (B,), which does not vanish with it."""
    eps = torch.finfo(loss.dtype).eps
    error = ROUNDING * eps * box.magnitude
    return eps * loss.abs() + error * (error + loss.abs().sqrt())


def _within(state: State, move: Tensor, xtol: float | Tensor) -> Tensor:
    return (move.abs() <= tolerance(state.x, state.origin, xtol)).all(-1)


def _trial(state: State) -> Tensor:
    """The point (B, p) to evaluate. A step that reaches a bound up to rounding lands on it."""
    step = (state.length[:, None] * state.move).clamp(-state.reach, state.reach)
    distance = room(state.x, step, state.lower, state.upper)
    reached = (step.abs() >= (1 - _LANDING_ERROR * torch.finfo(step.dtype).eps) * distance) & (
        step != 0
    )
    inside = (state.x + step).clamp(state.lower, state.upper)
    return state.lower.where(step < 0, state.upper).where(reached, inside)


def _shorter(state: State, slope: Tensor, rise: Tensor) -> Tensor:
    """The length (B,) after a rejection: a parabola's minimum, or the first bound if it is near."""
    least, most = _BACKTRACK
    fraction = (0.5 * slope / (slope - rise)).nan_to_num(nan=_BLIND_BACKTRACK).clamp(least, most)
    length = fraction * state.length
    to_bound = (state.reach / state.move.abs()).where(state.reach > 0, torch.inf).amin(-1)
    cut_short = to_bound < (1 - _SAME_LENGTH) * state.length
    bent = cut_short & (to_bound > least * length) & rise.isfinite()
    # A loss that soars at the bound says little about the way there.
    ended_there = (to_bound - state.length).abs() <= _SAME_LENGTH * state.length
    return to_bound.where(bent, (most * to_bound).where(ended_there, length))


def _narrow(
    box: Box, state: State, x: Tensor, trial: Tensor, undefined: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The box (B, p) kept a hair off the bounds where a trial was `undefined` (B, p).

    Also the rows (B,) for which that is new. A bound comes back once x moves away from it.
    """
    eps = torch.finfo(x.dtype).eps
    hair = eps**_HAIR_POWER * (state.origin - trial).abs() + 2 * eps * trial.abs()
    hair = hair.minimum((x - trial).abs())
    low, high = undefined & (trial == box.lower), undefined & (trial == box.upper)
    lower = state.lower.where(x <= state.x, box.lower)
    upper = state.upper.where(x >= state.x, box.upper)
    lower, upper = (trial + hair).where(low, lower), (trial - hair).where(high, upper)
    return lower.minimum(x), upper.maximum(x), ((low | high) & (hair > 0)).any(-1)


def _outcome(box: Box, state: State, before: State, trial_gradient: Tensor) -> Tensor:
    """The status (B,) of a row that ends here."""
    eps = torch.finfo(state.x.dtype).eps
    loss = state.loss
    noise = eps**0.5 * loss.abs() + _NOISE_IN_ROUNDINGS * _rounding(box, loss)
    found = before.settled | state.settled | (state.gain <= noise)
    flat = ((before.gradient == 0) & (trial_gradient == 0)).all(-1) & (loss != 0)
    on_bound = ((state.x == state.lower) | (state.x == state.upper)).any(-1)
    success = torch.where(on_bound, Status.AT_BOUND, Status.CONVERGED)
    return success.where(found, Status.STALLED).masked_fill(flat, Status.FLAT)
