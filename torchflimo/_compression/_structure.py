"""What kind of data a simulator makes, found from its simulations and never from the data."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ._knots import mid_ranks

MOST_VARIABLES = 8  # each is predicted from all the others, so the pool grows as their square
MOST_SEPARATE_VALUES = 64  # up to so many, each value can be a feature of its own
_MOST_PAIRED_VALUES = 8  # and up to so many, each pair of them
_SIGNIFICANT = 5.0  # standard errors: among some hundred tests, chance gives it once in 10,000
_LAGS = (1, 2)
# A series drifts if its mean over time varies by this share of its variance, after the first
# tenth, which may only be leaving the initial state.
_DRIFT, _BURN_IN = 0.05, 10


@dataclass(frozen=True)
class Structure:
    """A data set as a table of d variables at n positions."""

    n: int
    d: int = 1
    transposed: bool = False  # the data have the variables on their first axis
    serial: bool = False  # neighbouring positions depend on each other
    varying: bool = False  # the distribution differs between positions

    @property
    def few(self) -> bool:
        """Whether the data are a few unlike numbers, such as statistics."""
        return self.d == 1 and self.n <= _MOST_PAIRED_VALUES and (self.serial or self.varying)

    @property
    def name(self) -> str:
        if self.few:
            return "statistics"
        if self.serial:
            kind = "trending series" if self.varying else "stationary series"
        else:
            kind = "regression" if self.varying else "sample"
        return kind if self.d == 1 else f"{kind} of {self.d} variables"

    def table(self, y: Tensor) -> Tensor:
        """(B, S, *event) -> (B, S, d, n)."""
        if self.transposed:
            return y.reshape(*y.shape[:2], self.d, self.n)
        return y.reshape(*y.shape[:2], self.n, self.d).mT


def layout_of(event: tuple[int, ...]) -> Structure:
    """The longer of two axes runs over the positions."""
    axes, size = [length for length in event if length > 1], math.prod(event)
    if len(axes) == 2 and min(axes) <= MOST_VARIABLES:
        return Structure(max(axes), min(axes), transposed=axes[0] < axes[1])
    if len(axes) < 2 or size <= MOST_SEPARATE_VALUES:
        return Structure(size)
    raise ValueError(
        f"summary='auto' handles samples, series and regressions of up to {MOST_VARIABLES} "
        f"variables, with shape (n,) or (n, variables), and these data sets have shape {event}. "
        "Pass summary= a function of your own or one from learn_summary; or, if the rows of a data "
        "set are independent, simulate one row and pass units=True."
    )


def detect(layout: Structure, y: Tensor) -> Structure:
    """From simulations (K, S, *event) at K points that are spread over the bounds."""
    ranks = centred_ranks(layout.table(y))
    both = torch.cat([ranks, ranks.abs()], 2)  # the second half shows the spread
    serial = _is_serial(both)
    return Structure(layout.n, layout.d, layout.transposed, serial, _varies(both, serial))


def centred_ranks(table: Tensor) -> Tensor:
    """(K, S, d, n) -> mid-ranks from -1 to 1 among a point's values of a variable; 0 for NaN."""
    ranks = (2 * mid_ranks(table.transpose(1, 2).flatten(2)) - 1).nan_to_num(0.0)
    return ranks.unflatten(2, (table.shape[1], -1)).transpose(1, 2)


def _is_serial(x: Tensor) -> bool:
    """Whether, at any point, any two of the series (K, S, j, n) correlate across a lag."""
    x = x - x.mean(1, keepdim=True)
    products = torch.cat([x[..., lag:] @ x[..., :-lag].mT for lag in _LAGS], -1)
    # Over the root of the sum of squares, a few large products cannot pass for many.
    size = products.square().sum(1).sqrt()
    return bool((products.sum(1).abs() > _SIGNIFICANT * size + _rounding(x)).any())


def _varies(x: Tensor, serial: bool) -> bool:
    """Whether the means of the series (K, S, j, n) differ between positions."""
    x = x[..., x.shape[-1] // _BURN_IN :] if serial else x
    n_sim, dof = x.shape[1], x.shape[-1] - 1
    if not dof:
        return False
    share = x.mean(1).var(-1) / (x.var(1).mean(-1) + _rounding(x))  # (K, j)
    # Wilson and Hilferty's normal form of the F statistic.
    score = ((n_sim * share) ** (1 / 3) - 1 + 2 / (9 * dof)) / math.sqrt(2 / (9 * dof))
    if serial:
        return bool(((share > _DRIFT) & (score > _SIGNIFICANT / 2)).any(1).sum() * 2 >= len(x))
    return bool((score > _SIGNIFICANT).any())


def _rounding(x: Tensor) -> float:
    return torch.finfo(x.dtype).eps ** 0.5
