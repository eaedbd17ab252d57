"""Normal relaxations of counts: mean + z * standard deviation, clamped to the support.

They take normal scores z, which a simulator can compute once in `prepare`. Being the inner step of
time loops they check nothing: a parameter past the end of its range acts as that end.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.special import ndtr

from ._arguments import Value, as_tensors
from ._exact_counts import exact_binomial, exact_poisson

_replaced: ContextVar[set[str] | None] = ContextVar("replaced", default=None)


@contextmanager
def unrelaxed() -> Iterator[set[str]]:
    """Within it, every relaxation gives its exact count, and adds its name to the set."""
    names: set[str] = set()
    token = _replaced.set(names)
    try:
        yield names
    finally:
        _replaced.reset(token)


def stays_relaxed(name: str) -> bool:
    if (names := _replaced.get()) is not None:
        names.add(name)
    return names is None


def relaxed_binomial(z: Value, n: Value, p: Value) -> Tensor:
    """Relaxed Binomial(n, p) in [0, n]. Its derivatives in p are 0 at p = 0 and p = 1."""
    z, n, p = as_tensors(z, n, p)
    if not stays_relaxed("binomial"):
        return exact_binomial(ndtr(z), n.round().clamp(min=0), p.clamp(0, 1))
    mean = n * p
    return relaxed_count(z, mean, mean * (1 - p)).clamp(max=n)


def relaxed_poisson(z: Value, rate: Value) -> Tensor:
    """Relaxed Poisson(rate) in [0, inf). Its derivatives are 0 at rate = 0."""
    z, rate = as_tensors(z, rate)
    if not stays_relaxed("poisson"):
        return exact_poisson(ndtr(z), rate.clamp(min=0))
    return relaxed_count(z, rate, rate)


def relaxed_count(z: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """max(0, mean + z sqrt(variance)), held constant where the variance vanishes."""
    absorbed = variance <= 0
    deviation = torch.where(absorbed, 1.0, variance).sqrt()
    return torch.where(absorbed, mean.detach(), torch.addcmul(mean, z, deviation)).clamp(min=0)
