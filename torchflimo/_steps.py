"""Running a step over time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

State = TypeVar("State")

_STEPS_IN_A_BLOCK = 256  # more small tensors alive at once would leave the cache, and slow Python


# (advance, first state, inputs, kept times) -> the kept states, or None for the plain loop.
Stepper = Callable[[Callable, Any, Sequence[Tensor], list[int]], Any]

_stepper: ContextVar[Stepper | None] = ContextVar("stepper", default=None)


@contextmanager
def stepping_with(stepper: Stepper) -> Iterator[None]:
    """Offer each call of `run_steps` to the stepper, past the simulator that lies between."""
    token = _stepper.set(stepper)
    try:
        yield
    finally:
        _stepper.reset(token)


@dataclass
class StepWatch:
    """Tells the planner whether a simulator calls `run_steps`."""

    used: bool = False


@contextmanager
def watch_steps() -> Iterator[StepWatch]:
    watch = StepWatch()
    with stepping_with(lambda *_: setattr(watch, "used", True)):
        yield watch


def run_steps(
    step: Callable[..., State],
    state: Any,
    noise: Tensor | tuple[Tensor, ...],
    *parameters: Any,
    keep: Iterable[int] | None = None,
) -> State:
    """Run `state = step(state, noise[:, :, t], *parameters)` for every time t.

    It is quicker to start than a Python loop: a kernel needs to see only two of its steps, unless
    the step keeps state outside its arguments, such as a counter.

    Args:
        step: returns the next state, in the same structure. It may change the old one in place.
        state: the first state: a number, a tensor or a tuple of them. Each is broadcast to
            (B, n_sim, ...), so a tensor has those two axes, of which either may have length 1.
        noise: (B, n_sim, T, ...), or a tuple of such tensors. An input that changes with time,
            such as a covariate (B, 1, T), can go in the tuple.
        *parameters: passed to every step; usually of shape (B, 1).
        keep: the times to return, from 0 (the first state) to T. By default 1 to T.

    Returns:
        The kept states (B, n_sim, len(keep), ...), or a tuple of them.
    """
    inputs = (noise,) if isinstance(noise, Tensor) else tuple(noise)
    if any(each.ndim < 3 or each.shape[2] != inputs[0].shape[2] for each in inputs):
        shapes = ", ".join(str(tuple(each.shape)) for each in inputs)
        raise ValueError(f"noise must have shape (B, n_sim, T, ...) with one T, not {shapes}.")
    n_times = inputs[0].shape[2]
    times = list(range(1, n_times + 1)) if keep is None else [int(time) for time in keep]
    if not times or min(times) < 0 or max(times) > n_times:
        raise ValueError(f"keep must list times from 0 to {n_times}, the noise's length: {times}.")
    batch = tuple(max(each.shape[axis] for each in inputs) for axis in (0, 1))
    state = tree_map(lambda first: _broadcast_state(first, batch, inputs[0]), state)

    def advance(state: Any, now: Sequence[Tensor]) -> Any:
        return step(state, now[0] if isinstance(noise, Tensor) else tuple(now), *parameters)

    stepper = None if torch.compiler.is_compiling() else _stepper.get()
    if stepper is not None and (states := stepper(advance, state, inputs, times)) is not None:
        return states
    return _loop(advance, state, inputs, times)


def _loop(advance: Callable, state: Any, inputs: Sequence[Tensor], times: list[int]) -> Any:
    wanted, last, n_leaves = set(times), max(times), len(tree_leaves(state))
    blocks, recent = [], [_copied(state)] if 0 in wanted else []
    for start in range(0, max(last, 1), _STEPS_IN_A_BLOCK):
        stop = min(start + _STEPS_IN_A_BLOCK, last)
        slices = [each[:, :, start:stop].unbind(2) for each in inputs]
        for time, now in enumerate(zip(*slices, strict=True), start + 1):
            state = advance(state, now)
            if time in wanted:
                recent.append(_copied(state))
        if len(tree_leaves(state)) != n_leaves:
            raise ValueError("The step must return a state with as many tensors as it was given.")
        if recent:
            blocks.append(
                _stacked(*recent) if isinstance(state, Tensor) else tree_map(_stacked, *recent)
            )
            recent = []
    paths = tree_map(_joined, *blocks)
    if times != (ordered := sorted(wanted)):
        places = {time: place for place, time in enumerate(ordered)}
        paths = tree_map(lambda path: path[[places[time] for time in times]], paths)
    return tree_map(lambda path: path.movedim(0, 2), paths)  # each time is contiguous in memory


def _broadcast_state(first: Tensor | float, batch: tuple[int, ...], like: Tensor) -> Tensor:
    """One part of the first state, as a tensor (B, n_sim, ...)."""
    if not isinstance(first, Tensor):
        return like.new_full(batch, first)
    if first.ndim == 1:
        raise ValueError(
            f"A first state of shape {tuple(first.shape)} is ambiguous. Give it the axes "
            "(B, n_sim, ...): (B, 1) for a value a row, or (1, 1, k) for a vector."
        )
    return first.expand(*batch, *first.shape[2:]).clone(memory_format=torch.contiguous_format)


def _copied(state: Any) -> Any:
    """The next step may overwrite its state."""
    if isinstance(state, Tensor):
        return state.clone()
    if type(state) is tuple:  # the usual case, which a tree's walk would slow by a third
        return tuple(map(_copied, state))
    return tree_map_only(Tensor, Tensor.clone, state)


def _stacked(*states: Tensor) -> Tensor:
    """(B, n_sim, ...) each -> (times, B, n_sim, ...)."""
    alike = len({each.shape for each in states}) == 1
    return torch.stack(states if alike else torch.broadcast_tensors(*states))


def _joined(*blocks: Tensor) -> Tensor:
    """(times, B, n_sim, ...) each -> the same for all their times."""
    if len(blocks) == 1:
        return blocks[0]
    if len({each.shape[1:] for each in blocks}) == 1:
        return torch.cat(blocks)
    return _stacked(*(state for each in blocks for state in each))
