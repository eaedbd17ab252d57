"""pytorch-minimize, one row at a time, as a slow but independent check of the batched solvers.

The library's tolerances are absolute, so it is given variables and a loss of size one, and is run
again from its own answer, rescaled, until that stays put. Its methods are unconstrained, and see
the box through a smooth map onto it: a sine between two bounds, a hyperbola beside one.
"""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from types import ModuleType

import torch
from torch import Tensor

from ._box import ROUNDING, off_bounds, typical_size
from ._derivatives import value_gradient
from ._loop import Solution, Stopping
from ._problem import Problem
from ._status import Status

# Left out: dogleg needs a convex loss, trust-krylov raises on small problems, and l-bfgs-b stalls
# beside a bound.
_NAMES = ("bfgs", "l-bfgs", "cg", "newton-cg", "newton-exact", "trust-ncg", "trust-exact", "trf")
_MOST_ROUNDS = 6
# Powers of the machine epsilon: the library's tolerance, the residual's error, and the move
# that tests a minimum, whose square is the usual accuracy of a loss.
_TOLERANCE_POWER, _RESIDUAL_POWER, _PROBE_POWER = 0.75, 0.6, 0.25
_RESCALING_POWER = 0.25  # the most that the loss's unit shrinks in a round, lest it reach zero
_OFF_BOUND = 1e-4  # of a variable's size
_PLATEAU = 10  # times the loss that a round starts from
_LONGEST_PROBE = 1e6  # sizes, where the slope is nearly zero


def check_name(name: str) -> str:
    if name not in _NAMES:
        known = ", ".join(f"'torchmin:{known}'" for known in _NAMES)
        raise ValueError(f"There is no method 'torchmin:{name}'. Choose one of {known}.")
    return name


def solve_rows(
    name: str, problem: Problem, x: Tensor, stopping: Stopping, trace: bool = False
) -> Solution:
    """Minimise each row from x (B, p). An iteration is an evaluation that lowers the loss."""
    if name == "trf" and problem.penalty is not None:
        raise ValueError(
            "'torchmin:trf' cannot add a penalty or follow a constraint. Choose 'torchmin:bfgs'."
        )
    n_rows, p = x.shape
    starts = x.clamp(problem.lower, problem.upper)
    index = torch.arange(n_rows, device=x.device)
    rows = [_Row(problem.take(index[i, None]), starts[i], stopping) for i in range(n_rows)]
    statuses = [row.solve(name) for row in rows]
    paths = x.new_full((n_rows, max((len(r.path) for r in rows), default=1), p + 1), math.nan)
    for path, row in zip(paths, rows, strict=True):
        path[: len(row.path)] = torch.stack(row.path)
    n_iter = index.new_tensor([len(row.path) - 1 for row in rows])
    ends = paths[index, n_iter]
    ends = ends.where(ends[:, -1:].isfinite(), math.nan)
    status = index.new_tensor(statuses)
    return Solution(ends[:, :-1], ends[:, -1], status, n_iter, paths if trace else paths[:, :0])


class _OutOfBudgetError(Exception):
    """Leaves the library's loop. Its argument is the status."""


class _Row:
    """One row's problem, and the path of its best points: x (p,) followed by the loss."""

    def __init__(self, problem: Problem, start: Tensor, stopping: Stopping) -> None:
        self.problem, self.stopping, self.origin = problem, stopping, start
        self.box = problem.lower, problem.upper
        self.eps = torch.finfo(start.dtype).eps
        if not problem.loss(start[None]).isfinite():
            start = off_bounds(start, *self.box)
        self.path = [torch.cat([start, problem.loss(start[None]).detach()])]

    @property
    def x(self) -> Tensor:
        return self.path[-1][:-1]

    @property
    def loss(self) -> float:
        return float(self.path[-1][-1])

    @property
    def size(self) -> Tensor:
        return typical_size(self.x, self.origin, *self.box)

    def solve(self, name: str) -> Status:
        if not math.isfinite(self.loss):
            return Status.NON_FINITE
        if not len(self.x):
            return Status.CONVERGED
        xtol = max(self.stopping.xtol, self.eps**0.5)
        unit = 0.0
        try:
            for _ in range(_MOST_ROUNDS):
                x, loss = self.x, self.loss
                unit = max(abs(loss), self.eps**_RESCALING_POWER * unit) or 1.0
                # The library gives up on a matrix that it cannot factorise; the best point stands.
                with torch.enable_grad(), suppress(torch.linalg.LinAlgError):
                    self._run(name, unit)
                still = ((self.x - x).abs() <= xtol * self.size).all()
                if still or loss - self.loss <= self.stopping.ftol * abs(loss):
                    return self._verdict()
        except _OutOfBudgetError as error:
            return error.args[0]
        return Status.MAX_ITER

    def _run(self, name: str, unit: float) -> None:
        torchmin = _library()
        lower, upper = self.box
        size, tolerance = self.size, self.eps**_TOLERANCE_POWER
        # The map has no slope at a bound, so a start there could never leave it.
        start = self.x.clamp(lower + _OFF_BOUND * size, upper - _OFF_BOUND * size)
        to_box, z = _onto_box(start, size, lower, upper)
        if name == "trf":
            torchmin.least_squares(
                lambda z: self._residual(to_box(z)) / unit**0.5,
                z,
                tr_solver="exact",
                **dict.fromkeys(["ftol", "xtol", "gtol"], tolerance),
            )
        else:
            # BFGS also holds its slope to xtol, and would stop early in a shallow valley.
            options = {"xtol": tolerance**2} if name.endswith("bfgs") else {}
            torchmin.minimize(
                lambda z: self._loss(to_box(z), unit), z, name, tol=tolerance, options=options
            )

    def _inside(self, x: Tensor) -> Tensor:
        return x.where(x.isfinite(), self.x).clamp(*self.box)

    def _plain_loss(self, x: Tensor) -> Tensor:
        return self.problem.loss(self._inside(x)[None]).detach()

    def _loss(self, x: Tensor, unit: float) -> Tensor:
        """The loss at x (p,) over `unit`; a high bowl where it is not finite."""
        x = self._inside(x)
        loss = self.problem.loss(x[None])
        self._record(x, loss)
        return (
            loss[0] / unit
            if loss.isfinite()
            else _PLATEAU + ((x - self.x) / self.size).square().sum()
        )

    def _residual(self, x: Tensor) -> Tensor:
        x = self._inside(x)
        residual = self.problem.residual(x[None])
        self._record(x, self.problem.squared_loss(x[None], residual))
        return residual[0]

    def _record(self, x: Tensor, loss: Tensor) -> None:
        if time.time() > self.stopping.deadline:
            raise _OutOfBudgetError(Status.TIME_LIMIT)
        if -math.inf < float(loss.detach()) < self.loss:
            if len(self.path) - 1 == self.stopping.max_iter:
                raise _OutOfBudgetError(Status.MAX_ITER)
            self.path.append(torch.cat([x, loss]).detach())

    def _verdict(self) -> Status:
        """Land on near bounds, then judge the point: the library's own flags are too generous."""
        lower, upper = self.box
        x, size, step = self.x, self.size, self.eps**_PROBE_POWER
        near = step**1.5 * size
        snapped = lower.where(x - lower <= near, upper.where(upper - x <= near, x))
        loss = self._plain_loss(snapped)
        if float(loss) <= self.loss + ROUNDING * self.eps * abs(self.loss):
            self.path[-1] = torch.cat([snapped, loss])
        x = self.x
        margin = (
            step**2 * abs(self.loss)
            + (self.eps**_RESIDUAL_POWER * float(self.problem.magnitude)) ** 2
        )
        gradient = value_gradient(self.problem.loss, x[None])[1][0]
        # Each variable is moved both ways, and as far as its slope needs to lower the loss.
        downhill = (
            (-4 * margin / gradient)
            .nan_to_num(0.0, 0.0, 0.0)
            .clamp(-_LONGEST_PROBE * size, _LONGEST_PROBE * size)
        )
        moves = torch.cat([torch.diag(move) for move in (step * size, -step * size, downhill)])
        probes = torch.stack([self._plain_loss(x + move) for move in moves]).view(3, -1)
        if (probes < self.loss - margin).any():
            return Status.STALLED
        if (probes[:2] == self.loss).all() and self.loss:
            return Status.FLAT
        # Where the loss is undefined on a bound, it may still fall all the way there.
        beside = (
            not loss.isfinite() and self._plain_loss(snapped.lerp(x, 0.5)) <= self.loss + margin
        )
        on_bound = beside or ((x == lower) | (x == upper)).any()
        return Status.AT_BOUND if on_bound else Status.CONVERGED


def _onto_box(
    x: Tensor, size: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """A smooth map from all of R^p onto the box, and the point (p,) that it sends to x (p,).

    Near x, a unit step moves each variable by about its `size` (p,).
    """
    both, either = lower.isfinite() & upper.isfinite(), lower.isfinite() | upper.isfinite()
    from_lower = x - lower <= upper - x
    nearer_bound = lower.where(from_lower, upper).where(either, 0.0)
    sign = 2 * from_lower.to(x.dtype) - 1
    width, distance = (upper - lower).where(both, 1.0), (x - nearer_bound).abs()
    rate = (size / width).sqrt() / 2

    def to_box(z: Tensor) -> Tensor:
        away = torch.where(both, width * (rate * z).sin().square(), size * ((1 + z**2).sqrt() - 1))
        return (nearer_bound + sign * away).where(either, size * z)

    sine, hyperbola = (
        (distance / width).sqrt().asin() / rate,
        ((1 + distance / size) ** 2 - 1).sqrt(),
    )
    return to_box, torch.where(both, sine, hyperbola).where(either, x / size)


@cache
def _library() -> ModuleType:
    """Import pytorch-minimize, on first use only, since it imports much of SciPy."""
    # It decorates functions with TorchScript, which PyTorch deprecated and then removed. They
    # run as plain Python too.
    removed = not hasattr(torch.jit, "script")
    if removed:
        vars(torch.jit)["script"] = lambda function: function
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            return import_module("torchmin")
    finally:
        if removed:
            del vars(torch.jit)["script"]
