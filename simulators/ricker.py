"""The Ricker map, a population that can be chaotic, seen through Poisson counts:

    N_{t+1} = r N_t exp(-N_t + sigma z_t),    Y_t ~ Poisson(phi N_t).

Since Y_t is near phi N_t, the counts obey a linear regression, however chaotic they look:

    log Y_{t+1} - log Y_t = log r - Y_t / phi + noise.

The default summaries rest on its generalised least-squares fit. The logarithm of a count has a
variance near 1 / Y_t, so a Kalman filter weighs each step, and carries the regression across a run
of zeros. That fit is biased where counts are small, but simulations share the bias, which cancels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchflimo import Simulator, quantiles, run_steps, summaries

_LEAST_COUNTS = 6
_LEAST_PAIRS = 4  # of successive counts
_UNKNOWN_VARIANCE = 1e4  # of the logarithm of a population that nothing predicts
_TYPICAL_TUNING = (3.0, 0.3, math.nan)  # see _regress
_DOUBT = 0.05  # variance that rough estimates add to the predicted logarithm of the first count
_N_TUNINGS = 3
_N_PEAKS = 3


class Ricker(Simulator):
    """Counts of a population with growth rate r, process noise sigma and sampling effort phi.

    Args:
        n_steps: the series' length. Data are the counts Y_1..Y_n, (D, n_steps); NaN is missing.
        initial: N_0, one step before the first count, or None if it is unknown. Simulations then
            start from the first count, or from N_0 = 1 where there is none.
        statistics: "regression", or "paper" for the paper's six: the cubic regression of the
            ordered differences on their rank, the mean, and the number of zeros.
        relax: whether counts are normal relaxations, which are differentiable in theta.
    """

    def __init__(
        self,
        n_steps: int,
        initial: float | None = 1.0,
        statistics: str = "regression",
        relax: bool = False,
    ) -> None:
        super().__init__()
        if statistics not in ("regression", "paper"):
            raise ValueError(f"statistics must be 'regression' or 'paper', not {statistics!r}.")
        if n_steps < _LEAST_COUNTS:
            raise ValueError(
                f"Three parameters need at least {_LEAST_COUNTS} counts, not {n_steps}."
            )
        if initial is not None and not 0 < initial < math.inf:
            raise ValueError(f"initial must be positive, or None if it is unknown, not {initial}.")
        # Without process noise all simulations follow one chaotic path, which has no trend.
        self.bounds = {"r": (1.0, 1000.0), "sigma": (0.02, 3.0), "phi": (0.01, 1e9)}
        self.n_steps, self.n_draw = n_steps, 2 * n_steps
        self.initial, self.statistics, self.relax = initial, statistics, relax
        self.defaults = {"n_sim": 32, "n_cov": 512, "method": "secant"}

    def prepare(self, R: Tensor) -> tuple[Tensor, Tensor]:
        """The noise of the growth and of the counts, each (B, n_sim, n_steps)."""
        growth, counting = R.chunk(2, -1)
        return quantiles.normal(growth), quantiles.normal(counting) if self.relax else counting

    def simulate(
        self, theta: Tensor, noise: tuple[Tensor, Tensor], *, first: Tensor | None = None
    ) -> Tensor:
        """(B, 3) -> counts (B, n_sim, n_steps). `first` (B,) is the count to start from, or NaN."""
        shocks, counting = noise
        r, sigma, phi = theta[:, :, None].unbind(1)
        # The state is log(phi N), which survives crashes that N itself would round to zero.
        rates = (r.log(), sigma, 1 / phi)
        start = _grow((phi * (self.initial or 1.0)).log(), shocks[..., 0], *rates)
        if first is not None:
            seen, level = ~first[:, None].isnan(), first[:, None].nan_to_num() + 0.5
            start = start.where(~seen, level.log() + shocks[..., 0] * level.rsqrt())
        path = run_steps(_grow, start, shocks[..., 1:], *rates, keep=range(self.n_steps))
        means = path.exp()
        count = quantiles.relaxed_poisson if self.relax else quantiles.poisson
        # Time comes first in memory, and the filter runs twice as fast if it stays there.
        counts = count(counting.movedim(-1, 0), means.movedim(-1, 0)).movedim(0, -1)
        if first is not None:
            counts = counts.clone()
            counts[..., 0] = counts[..., 0].where(~seen, first[:, None])
        return counts

    def summary(
        self, y: Tensor, *, present: Tensor | None = None, tuning: Tensor | None = None
    ) -> Tensor:
        """Counts (B, n_sim, n_steps) -> (B, n_sim, 6), with the context that `derive` gives.

        Without it, any leading axes serve, and the filter is tuned to typical parameters.
        """
        if self.statistics == "paper":
            return _paper_statistics(y)
        if present is None or tuning is None:
            rows = y.reshape(-1, 1, y.shape[-1])
            typical = y.new_tensor([_TYPICAL_TUNING])
            flat = self.summary(rows, present=~rows[:, 0].isnan(), tuning=typical)
            return flat.reshape(*y.shape[:-1], -1)
        y = y.nan_to_num() * present[:, None]
        fit = _regress(y, present, tuning)
        level = fit.mean.log()
        # The map has a maximum, so only process noise makes outbreaks higher than usual.
        peak = (y.topk(_N_PEAKS, sorted=False).values + 0.5).log().mean(-1) - level
        # Counting noise swamps the regression where counts are small, but not this product.
        pairs = (present[:, 1:] & present[:, :-1]).sum(-1, keepdim=True)
        product = (y[..., 1:] * y[..., :-1]).sum(-1) / (pairs * fit.mean.square())
        return torch.stack([fit.intercept, fit.slope, fit.scatter, level, peak, product], -1)

    def derive(self, data: Tensor) -> dict[str, Tensor]:
        """Which counts are `present` (D, n_steps), the filter's `tuning` (D, 3), the `first`."""
        self._check(data)
        present = ~data.isnan()
        context = {"present": present, "tuning": _tune(data, present, self.initial)}
        return context if self.initial is not None else context | {"first": data[:, 0]}

    def guess(self, data: Tensor, *, present: Tensor, tuning: Tensor) -> Tensor:
        """(D, 3) from the regression, and the mean of N being log r.

        Small counts flatten the regression, so there r is drawn towards a middling value.
        """
        log_r, sigma, _ = tuning.unbind(-1)
        mean = data.nanmean(-1)
        log_r = log_r.lerp(torch.full_like(log_r, 2.5), 9 / (9 + mean.square()))
        # Chaos would amplify the last digits, which depend on the batch.
        return torch.stack([log_r.exp(), sigma, mean / log_r], -1).float().to(data.dtype)

    def draw_start(self, u: Tensor) -> Tensor:
        """(..., 3) uniform in the logarithms, over the values that real series have."""
        lower, upper = u.new_tensor([[2.0, 0.1, 1.0], [100.0, 1.0, 1000.0]])
        return lower * (upper / lower) ** u

    def _check(self, data: Tensor) -> None:
        if data.shape[1:] != (self.n_steps,):
            raise ValueError(
                f"Ricker({self.n_steps}) fits series of {self.n_steps} counts, but these have "
                f"shape {tuple(data.shape[1:])}. batch_infer takes (D, n_steps), and infer takes "
                "one series."
            )
        wrong = (data < 0) | data.isinf()
        if not self.relax:
            wrong |= data.frac() > 0
        if wrong.any():
            raise ValueError(
                f"Counts are whole numbers from 0 up, not {float(data[wrong][0]):g} (at time "
                f"{int(wrong.nonzero()[0, 1]) + 1}). Give raw counts, not densities, and NaN for "
                "a missing one."
            )
        if self.statistics == "paper" and data.isnan().any():
            raise ValueError(
                "The paper's statistics cannot skip missing counts. Use statistics='regression'."
            )


def _grow(state: Tensor, shock: Tensor, log_r: Tensor, sigma: Tensor, crowding: Tensor) -> Tensor:
    """One step of log(phi N), (B, n_sim)."""
    return (state + log_r).addcmul(sigma, shock).addcmul(crowding, state.exp(), value=-1)


class _Regression(NamedTuple):
    """Of log growth on the count over its mean. Each field is (B, n_sim)."""

    intercept: Tensor  # near log r
    slope: Tensor  # with its sign turned; near mean / phi
    scatter: Tensor  # the residuals' standard deviation
    counting: Tensor  # the variance that the Poisson noise adds to them
    mean: Tensor


def _regress(y: Tensor, present: Tensor, tuning: Tensor) -> _Regression:
    """For counts (B, n_sim, T), which are 0 where they are not present (B, T).

    `tuning` (B, 3) holds rough values of log r and sigma, and N_0 or NaN.
    """
    log_r, sigma, initial = tuning[:, :, None, None].unbind(1)
    mean = (y.sum(-1) + 0.5) / present.sum(-1, keepdim=True)
    density = y[..., :-1] / mean[..., None]
    # Without a count, the step that follows is unknown.
    variance = sigma.square().where(present[:, None, :-1], _UNKNOWN_VARIANCE)
    # Given a count y > 0, log(phi N) has a mean near log(y - 1/2) and a precision near y - 1/2.
    precision = (y - 0.5).clamp(min=0)
    logs = precision.clamp(min=0.25).log()
    inputs = (precision[..., :-1], 1 - log_r * density, variance, logs.diff(), density)
    # The step from N_0 involves log phi = log mean - log slope, linearised around log r.
    known = ~initial.isnan()
    initial = initial.nan_to_num(1.0)
    first = logs[..., :1] + (log_r / mean[..., None] / initial).log() + initial - 1
    state = (
        sigma.square().where(known, _UNKNOWN_VARIANCE),
        first * known,
        known,
        known / log_r,
    )
    spread, growth, one, density = run_steps(
        _filter, tuple(part[..., 0].to(y.dtype) for part in state), inputs, keep=range(y.shape[-1])
    )
    weight = 1 / (spread + 1 / (precision + 1e-9))

    # The ridge keeps a population that died out finite.
    on_one, on_density = weight * one, weight * density
    a, b = (on_one * one).sum(-1) + 0.01, (on_one * density).sum(-1)
    c = (on_density * density).sum(-1) + 0.01
    u, v = (on_one * growth).sum(-1), (on_density * growth).sum(-1)
    determinant = a * c - b * b
    intercept, slope = (c * u - b * v) / determinant, (b * u - a * v) / determinant
    residual = growth.addcmul(intercept[..., None], one, value=-1).addcmul(
        slope[..., None], density
    )
    total = weight.square().sum(-1) + 1e-4
    scatter = (((weight * residual).square().sum(-1) + 1e-8) / total).sqrt()
    counting = weight.sum(-1) / total - sigma[..., 0] ** 2
    return _Regression(intercept, slope, scatter, counting, mean)


def _filter(state: tuple[Tensor, ...], now: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """The variance of the predicted log N, and the innovations of the response and regressors.

    `gain` is the derivative 1 - N of the next log N in the present one. All are (B, n_sim).
    """
    spread, growth, one, density = state
    precision, gain, variance, new_growth, new_density = now
    carry = gain / (spread * precision + 1)
    return (
        variance.addcmul(carry * gain, spread),
        new_growth.addcmul(carry, growth),
        carry * one + 1,
        new_density.addcmul(carry, density),
    )


def _tune(data: Tensor, present: Tensor, initial: float | None) -> Tensor:
    """The tuning (D, 3) of `_regress` for counts (D, T); NaN if there are too few to fit."""
    tuning = data.new_tensor(_TYPICAL_TUNING).expand(len(data), -1)
    unknown = tuning[:, 2:]
    for _ in range(_N_TUNINGS):
        fit = _regress(data[:, None].nan_to_num(), present, tuning)
        sigma = (fit.scatter.square() - fit.counting).clamp(0.1**2, 1.0).sqrt()
        tuning = torch.cat([fit.intercept.clamp(0.2, 6.5), sigma, unknown], -1)
    if initial is not None:
        # A start that the first count contradicts would drag the estimates with it.
        first = data[:, :1] + 0.5
        error = (first * tuning[:, :1] / fit.mean / initial).log() - fit.intercept + initial
        plausible = error.square() < 9 * (sigma.square() + 1 / first + _DOUBT)
        tuning[:, 2:] = unknown.masked_fill(plausible, initial)
    pairs = present[:, 1:] & present[:, :-1]
    enough = ((data > 0).sum(-1) >= _N_PEAKS) & (pairs.sum(-1) >= _LEAST_PAIRS)
    return tuning.where(enough[:, None], math.nan)


def _paper_statistics(y: Tensor) -> Tensor:
    """(..., T) -> (..., 6). The regressor of the ordered differences is their rank over T - 1.

    A centred rank would put two coefficients near zero, and the relative distance divides by them.
    """
    rank = torch.arange(1, y.shape[-1], device=y.device, dtype=y.dtype) / (y.shape[-1] - 1)
    cubic = summaries.order_statistics(y.diff()) @ torch.linalg.vander(rank, N=4).pinverse().T
    zeros = (1 - y).clamp(min=0).sum(-1, keepdim=True)  # continuous in relaxed counts
    return torch.cat([cubic, y.mean(-1, keepdim=True), zeros], -1)
