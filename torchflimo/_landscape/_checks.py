"""Catching the mistakes in a simulator that would make a fit silently wrong."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from .._devices import is_out_of_memory, refuse_too_many_uniforms
from .._simulator import Noise
from .._steps import watch_steps
from .._uniforms import Stream, probe_uniforms
from ._model import Context, Process
from ._networks import Sizes

_SAME_POWER = 0.75  # of the machine epsilon: rounding may differ with the position in a batch
_SLIGHT = 1e-2  # of the largest value: an ODE solver's error, at SciPy's default tolerance

_Run = tuple[Tensor, Tensor]  # data (B, n_sim, *event) and their summaries (B, n_sim, m)


class DryRun(NamedTuple):
    """What a trial run showed. Sizes count the numbers of one simulation."""

    event: tuple[int, ...]
    n_summaries: int
    largest: int  # of the tensors that a simulation makes
    total: int  # of them all, which automatic differentiation keeps
    stepwise: bool
    constant: list[int]  # the summaries that never changed; all of them, if R changed none


def check_process(process: Process, theta: Tensor, context: Context) -> DryRun:
    """Run a few rows, from theta (2, p) and context (2, ...) each, and raise at a mistake."""
    # Lengths that differ from one another show up any mixing of axes.
    taken = (process.n_draw, theta.shape[1])
    n_rows, n_sim = [length for length in (3, 5, 7, 11) if length not in taken][:2]
    rows = torch.arange(n_rows, device=theta.device)
    shape = (2 * n_rows, n_sim, process.n_draw)
    refuse_too_many_uniforms(2 * n_rows * n_sim, process.n_draw, theta)
    R, other_R = probe_uniforms(shape, theta, Stream.PILOT).split(n_rows)
    alike = torch.zeros_like(rows)

    def run(which: Tensor, R: Tensor, watch: Sizes | None = None) -> _Run:
        inputs = {name: value[which] for name, value in context.items()}
        return _run(process, theta[which], R, inputs, watch)

    watch, generator = Sizes(), torch.get_rng_state()
    with watch_steps() as steps:
        y, summaries = run(alike, guarded(R.clone()), watch)
    if not torch.equal(generator, torch.get_rng_state()):  # light dropout shows in few values
        _refuse_randomness(process, (y, summaries), run(alike, R.clone()))
    # Only row 1 stays as it was, and of its simulations only the first two.
    kept = (rows == 1)[:, None] & (torch.arange(n_sim, device=rows.device) < 2)
    other_y, beside_others = run((rows != 1).long(), R.where(kept[..., None], other_R))
    if not _same(summaries[1, :2], beside_others[1, :2]):
        _refuse_randomness(process, (y, summaries), run(alike, R.clone()))
        own_row = run((rows != 1).long(), R.where(kept[:, :1, None], other_R))[1][1]
        mixed = "simulations" if _same(summaries[1], own_row) else "rows"
        raise _mixing_error(process, mixed, y[1, :2], other_y[1, :2])
    n_simulations = n_rows * n_sim
    largest = max(watch.largest // n_simulations, y[0, 0].numel(), 1)
    total = max(watch.total // n_simulations, largest)
    # The later simulations of row 1 kept their place and theta, and had other uniforms.
    unchanged = (summaries[1, 2:] == beside_others[1, 2:]).all(0)
    if not unchanged.all():  # the simulator uses R, so only what theta leaves alone is suspect
        unchanged = (torch.cat([summaries, beside_others]) == summaries[0, 0]).all(0).all(0)
    constant = unchanged.nonzero()[:, 0].tolist()
    return DryRun(
        event=tuple(y.shape[2:]),
        n_summaries=summaries.shape[2],
        largest=largest,
        total=total,
        stepwise=steps.used,
        constant=constant,
    )


def _refuse_randomness(process: Process, first: _Run, second: _Run) -> None:
    """From two runs on the same inputs."""
    if not _same(first[0], second[0]):
        raise ValueError(
            f"{process.name} is random: the same theta and R gave different results. Take all "
            "randomness from R, as in quantiles.normal(R, loc, scale) in place of torch.randn, "
            "and raise n_draw to match."
        )
    if not _same(first[1], second[1]):
        raise ValueError(
            "The summary is random: the same data gave different summaries. If it calls a network "
            "with dropout, call .eval() on that first, or pass the network itself as summary=."
        )


def _mixing_error(process: Process, mixed: str, y: Tensor, beside_others: Tensor) -> ValueError:
    """From the same simulations' data in two different batches."""
    who, remedy = process.name, "Index parameters as theta[:, j], and give"
    change = float((y - beside_others).nan_to_num().abs().max())
    if _same(y, beside_others):
        who = "The summary"
        remedy = "Call .eval() on a network with batch normalisation, and give"
    elif change < _SLIGHT * float(y.nan_to_num().abs().max()):
        remedy = (
            f"The change is slight ({change:.1g}), as when an adaptive ODE solver or a search "
            "chooses its steps for the whole batch: use a fixed step, or solve each row by itself. "
            "Otherwise give"
        )
    return ValueError(
        f"{who} mixes {mixed}: one's result changed with the others. {remedy} every mean, sum or "
        "sort its axis, such as -1."
    )


@contextmanager
def explained_failure(process: Process, theta: Tensor, R: Tensor) -> Iterator[None]:
    """Add the usual causes to an error of shapes inside the simulator."""
    try:
        yield
    except (IndexError, RuntimeError) as error:
        if isinstance(error, NotImplementedError) or is_out_of_memory(error):
            raise
        _refuse_other_precision(process.name, error, theta)
        raise ValueError(
            f"{process.name} failed on theta of shape (B, p) = {tuple(theta.shape)} and R of shape "
            f"(B, n_sim, n_draw) = {tuple(R.shape)}: {error}\nCheck that n_draw covers the "
            "uniforms it reads, that bounds names every parameter, and that parameters broadcast "
            "against R, as theta[:, 0, None, None] does."
        ) from error


@contextmanager
def _explained_summary(y: Tensor) -> Iterator[None]:
    try:
        yield
    except (IndexError, RuntimeError) as error:
        if isinstance(error, NotImplementedError) or is_out_of_memory(error):
            raise
        _refuse_other_precision("The summary", error, y)
        raise ValueError(
            f"The summary (or given) failed on data of shape (B, n_sim, *event) = "
            f"{tuple(y.shape)}: {error}\nIt must take any leading axes: count axes from the end, "
            "as in y[..., 0] and y.mean(-1)."
        ) from error


def _refuse_other_precision(who: str, error: Exception, given: Tensor) -> None:
    text = str(error).lower()
    if "float" in text and "double" in text:
        raise ValueError(
            f"{who} was given {given.dtype}, but holds tensors of another precision: {error}\n"
            f"Convert them, as with network.to({given.dtype}), or pass a network itself in place "
            "of a function that calls it: modules are converted for you."
        ) from error


def _run(process: Process, theta: Tensor, R: Tensor, context: Context, watch: Sizes | None) -> _Run:
    """With the shapes checked."""
    batch, watching = tuple(R.shape[:2]), watch or nullcontext()
    with explained_failure(process, theta, R):
        with watching:
            noise = process.prepare(R)
        _check_noise(process, noise, len(R))
        inputs = [theta, *tree_leaves(noise), *context.values()]
        before = [tensor.clone() for tensor in inputs]
        if watch is not None:  # the noise is prepared only once
            watch.largest = watch.total = 0
        with watching:
            y = process.simulate(theta, noise, context)
    if y.shape[:2] != batch or y.numel() == 0:
        raise ValueError(
            f"{process.name} returned shape {tuple(y.shape)} for R of shape {tuple(R.shape)}, but "
            f"must return (B, n_sim, *event), here ({batch[0]}, {batch[1]}, ...). Keep the first "
            "two axes of R; the engine averages over simulations."
        )
    with _explained_summary(y), watching:
        summaries = process.summarise(y, context)
        process.holds(y, context)
    if not all(map(_same, inputs, before)):
        raise ValueError(
            f"{process.name} changes its inputs in place, so the landscape would not stay fixed. "
            "Write x = x + y in place of x += y, or clone first."
        )
    return y, summaries


def _check_noise(process: Process, noise: Noise, n_rows: int) -> None:
    for part in tree_leaves(noise):
        if part.shape[:1] != (n_rows,):
            raise ValueError(
                f"{process.name}.prepare returned shape {tuple(part.shape)} for {n_rows} rows. "
                "Every tensor of the noise must keep R's leading axis."
            )


def _same(first: Tensor, second: Tensor) -> bool:
    if torch.equal(first, second):
        return True
    tolerance = torch.finfo(first.dtype).eps ** _SAME_POWER if first.is_floating_point() else 0.0
    return torch.allclose(first, second, rtol=tolerance, atol=0.0, equal_nan=True)


def guarded(R: Tensor) -> Tensor:
    """The same uniforms (B, n_sim, n_draw), which refuse a slice past their end."""
    return R.as_subclass(_Guarded) if type(R) is Tensor else R


class _Guarded(Tensor):
    """Python would cut such a slice short without a word."""

    # Results are plain tensors.
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __getitem__(self, index: Any) -> Tensor:
        if isinstance(index, tuple) and not any(part is None for part in index):
            on_draws = len(index) == 3 or (len(index) == 2 and index[0] is Ellipsis)
            if on_draws and isinstance(index[-1], slice):
                ends = (index[-1].start, index[-1].stop)
                end = max(each if isinstance(each, int) else 0 for each in ends)
                if end > self.shape[-1]:
                    raise ValueError(
                        f"The simulator reads R up to column {end}, but n_draw is "
                        f"{self.shape[-1]}. Raise n_draw to the number of uniforms that one "
                        "simulation uses."
                    )
        return super().__getitem__(index)
