"""Selection at one locus, from allele counts over time.

Among `ne` gene copies, the frequency follows X(t + 1) = Binomial(ne, f(X(t))) / ne, where
f(x) = x (1 + sh + s(1 - h)x) / (1 + 2shx + s(1 - 2h)x^2). At each of the `times`, a sample of n
copies holds Binomial(n, X) of the allele.
"""

import copy
import math
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from torchflimo import Simulator, quantiles, run_steps

from . import _dynamics as dynamics
from ._data import check_counts, drop_missing, informative, read_times
from ._score import scores, tune

S_LIMITS = (-0.99, 10.0)
_ORIGIN = 1.0  # of the scores: observed summaries of 0 would show a solver no scale
_MODELS = ("binomial", "gaussian", "beta-spikes")
_STARTS = ("estimated", "observed", "shared")


class WrightFisher(Simulator):
    """The Wright-Fisher model, with parameters s and x0, the frequency at the first time.

    Data are counts (D, n_times), or (D, n_replicates, n_times), with
    `context={"sizes": ...}` of the same shape: the gene copies sampled. Size 0 or a NaN count
    marks a missing sample. A series that shows one allele only gets the status `INVALID_DATA`.

    Args:
        ne: the effective population size, in gene copies.
        times: the generations of the samples, increasing.
        h: dominance, from 0 to 1. The genotypes have fitnesses 1, 1 + sh and 1 + s.
        model: "binomial" is exact. "gaussian" draws from normal distributions (Nicholson), and
            "beta-spikes" drifts by a beta with masses at 0 and 1; their counts are not whole.
        n_replicates: populations that share s, if the data have that axis. x0 is then their mean.
        start: "observed" takes the first sample's frequency for x0, leaving the parameter s.
            "shared" starts all replicates from x0; give their founder's sample just once.
    """

    def __init__(
        self,
        ne: float,
        times: Any,
        h: float = 0.5,
        model: str = "gaussian",
        *,
        n_replicates: int | None = None,
        start: str = "estimated",
    ) -> None:
        super().__init__()
        if not (isinstance(ne, float | Real) and 4 <= float(ne) < math.inf):
            raise ValueError(f"ne must be a finite number of gene copies, 4 or more, not {ne!r}.")
        if not (isinstance(h, float | Real) and 0 <= float(h) <= 1):
            raise ValueError(f"h must lie between 0 (recessive) and 1 (dominant), not be {h!r}.")
        for name, value, choices in (("model", model, _MODELS), ("start", start, _STARTS)):
            if value not in choices:
                raise ValueError(f"{name} must be one of {choices}, not {value!r}.")
        whole = isinstance(n_replicates, int | Integral)
        if n_replicates is not None and not (whole and n_replicates > 0):
            raise ValueError(f"n_replicates must be a positive integer, not {n_replicates!r}.")
        self.ne = float(round(ne) if model == "binomial" else ne)
        self.times, self.h, self.model, self.start = read_times(times), float(h), model, start
        self.n_replicates = n_replicates
        self.bounds = {"s": S_LIMITS} | ({"x0": (0.0, 1.0)} if start != "observed" else {})
        self.defaults = {"n_sim": 64, "scheme": "antithetic", "n_cov": 512, "ftol": 1e-3}
        self._populations = () if n_replicates is None else (int(n_replicates),)
        self._schedule = dynamics.merge_generations(self.times, self.ne, self.h)
        self._merging = False
        self._checks_counts = True  # the scan checks its reads, and then scales them down
        self.n_draw = self._count_draws(self.times[-1] - self.times[0])

    def extra_repr(self) -> str:
        names = ("ne", "times", "h", "model", "n_replicates", "start")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def shortcut(self) -> "WrightFisher":
        """The same model and summaries, with several generations merged into a step.

        Counts are left unclamped, so that small samples are unbiased. "binomial" stays as it is.
        """
        merged = copy.copy(self)
        if self.model != "binomial":
            merged._merging = True
            merged.n_draw = self._count_draws(len(self._schedule.lengths))
        return merged

    def prepare(self, R: Tensor) -> tuple[Tensor, Tensor]:
        """The noise of drift (B, n_sim, steps, ...) and of sampling (B, n_sim, n_times, ...)."""
        R = R.unflatten(-1, (-1, *self._populations))
        drift, sampling = R.tensor_split([-len(self.times)], 2)
        return (
            torch.special.ndtri(drift) if self.model == "gaussian" else drift,
            sampling if self.model == "binomial" else torch.special.ndtri(sampling),
        )

    def simulate(
        self,
        theta: Tensor,
        noise: tuple[Tensor, Tensor],
        *,
        sizes: Tensor,
        starts: Tensor | None = None,
    ) -> Tensor:
        """Counts (B, n_sim, ..., n_times). `starts` (B, n_populations) is set by `derive`."""
        # Each population becomes a row of its own, (n_populations * B, ...).
        drift, sampling = (
            self._by_population(each, -1).movedim(-1, 0).flatten(0, 1) for each in noise
        )
        sizes = self._shaped(sizes).to(theta.dtype).nan_to_num()
        sizes = self._by_population(sizes.expand(-1, *self._populations, len(self.times)))
        sizes = sizes.permute(2, 1, 0).reshape(len(self.times), -1, 1).movedim(0, -1)
        first = self._first_frequencies(theta, starts).T.reshape(-1, 1)
        s = theta[:, :1].repeat(math.prod(self._populations), 1)
        evolve = self._merged if self._merging else self._by_generation
        counts = evolve(s, first, drift, sampling, sizes)
        return counts.unflatten(0, (-1, len(theta))).movedim(0, 2) if self._populations else counts

    def derive(self, data: Tensor, *, sizes: Tensor) -> dict[str, Tensor]:
        """Check the counts, and tune the summaries to each data set."""
        if data.shape[1:] != (*self._populations, len(self.times)):
            raise ValueError(
                f"Each data set must have shape {(*self._populations, len(self.times))}, a count "
                f"for each of the times, not {tuple(data.shape[1:])}. Replicates need "
                "n_replicates=; batch_infer takes several data sets, and infer takes one."
            )
        sizes = self._shaped(sizes).to(data.dtype).expand_as(data)
        if self._checks_counts:
            check_counts(data, sizes)
        counts, sizes = map(self._by_population, drop_missing(data, sizes))
        shared = self.start == "shared"
        usable = informative(counts, sizes, shared).expand(counts.shape[:2])
        tuning = tune(counts, sizes, self._schedule, self.h, S_LIMITS, shared)
        starts, valid = tuning.start, usable.any(-1)
        if self.start == "observed":
            first = counts[..., 0] / sizes[..., 0]
            starts = first.where(usable & first.isfinite(), starts)
            valid = valid & (((first > 0) & (first < 1)) | ~usable).all(-1)
            starts = starts.where(valid[:, None], math.nan)  # fails a user's own summary too
        else:  # a replicate that is left out takes the others' mean
            mean = (starts * usable).sum(-1, keepdim=True) / usable.sum(-1, keepdim=True).clamp(1)
            starts = starts.where(usable | ~valid[:, None], mean)
        return {
            "starts": starts,
            "first_s": tuning.s.where(valid, math.nan),
            "filter_pull": tuning.pull,
            "filter_counts": self._by_population(data.nan_to_num()),
            "filter_sizes": sizes,
            "filter_starts": tuning.start,
            "filter_coefficients": tuning.coefficients,
        }

    def summary(
        self,
        y: Tensor,
        *,
        first_s: Tensor,
        filter_pull: Tensor,
        filter_counts: Tensor,
        filter_sizes: Tensor,
        filter_starts: Tensor,
        filter_coefficients: Tensor,
    ) -> Tensor:
        """The scores (B, n_sim, p) of the parameters, under the filter that `derive` tuned.

        The allele of the observed series is known to have had a founder, which a simulated one need
        not have. So the score of x0 gains the founder's term for the observed counts alone.
        """
        counts = self._by_population(y.nan_to_num())
        both = scores(counts, filter_sizes, filter_starts, filter_coefficients)
        observed = (counts == filter_counts[:, None]).flatten(-2).all(-1)  # (B, n_sim)
        founder = filter_pull[:, None] * observed
        invalid = (0 * first_s)[:, None].expand_as(founder)  # 0, or NaN
        return (both + torch.stack([invalid, founder], -1) + _ORIGIN)[..., : len(self.bounds)]

    def guess(self, data: Tensor, *, first_s: Tensor, starts: Tensor) -> Tensor:
        return torch.stack([first_s, starts.mean(-1)], -1)[:, : len(self.bounds)]

    def draw_start(self, u: Tensor) -> Tensor:
        """Selection that could move the log odds by a few units between the first and last time."""
        reach = min(0.5, 10 / (self.times[-1] - self.times[0]))
        return torch.cat([reach * (2 * u[..., :1] - 1), u[..., 1:]], -1)

    def _by_generation(
        self, s: Tensor, first: Tensor, drift: Tensor, sampling: Tensor, sizes: Tensor
    ) -> Tensor:
        """Counts (B, n_sim, n_times) from s and first frequencies (B, 1), sizes (B, 1, n_times)."""
        sample = quantiles.binomial if self.model == "binomial" else quantiles.relaxed_binomial
        breed = dynamics.beta_spikes if self.model == "beta-spikes" else sample
        keep = tuple(time - self.times[0] for time in self.times)
        x = run_steps(dynamics.generation, first, drift, s, self.h, self.ne, breed, keep=keep)
        return sample(sampling, sizes, x)

    def _merged(
        self, s: Tensor, first: Tensor, drift: Tensor, sampling: Tensor, sizes: Tensor
    ) -> Tensor:
        """The same, several generations at a step."""
        schedule, gaussian = self._schedule, self.model == "gaussian"
        inputs = (drift, *(each.view(1, 1, -1) for each in dynamics.step_constants(schedule, s)))
        draw = dynamics.normal_frequency if gaussian else dynamics.beta_spikes_frequency
        x = run_steps(dynamics.merged_step, first, inputs, s, self.h, draw, keep=schedule.samples)
        finest = sizes.clamp(min=1 / max(schedule.drifts))
        return dynamics.normal_frequency(sampling, sizes.clamp(min=1), x, finest) * sizes

    def _first_frequencies(self, theta: Tensor, starts: Tensor | None) -> Tensor:
        """(B, n_populations). Replicates keep the odds ratios between their `starts`."""
        if self.start == "observed":
            if starts is None:
                raise ValueError(
                    "With start='observed' the first frequency comes from the data. To simulate "
                    "without data, use start='estimated' and give x0."
                )
            return starts
        x0 = theta[:, 1:]
        if starts is None or not self._populations:
            return x0.expand(-1, math.prod(self._populations))
        mean = starts.mean(-1, keepdim=True)
        return dynamics.multiply_odds(x0, starts * (1 - mean) / (mean * (1 - starts)))

    def _shaped(self, sizes: Tensor) -> Tensor:
        """Sizes (B,) or (B, ..., n_times), with as many axes as the counts."""
        event = (*self._populations, len(self.times))
        if sizes.shape[1:] not in ((), event[-1:], event):
            raise ValueError(
                f"context['sizes'] must have the shape of the counts, {event} for each data set, "
                f"not {tuple(sizes.shape[1:])}."
            )
        return sizes.reshape(len(sizes), *[1] * (len(event) + 1 - sizes.ndim), *sizes.shape[1:])

    def _by_population(self, values: Tensor, axis: int = -2) -> Tensor:
        """With an axis of populations, also if there is only one."""
        return values if self._populations else values.unsqueeze(axis)

    def _count_draws(self, n_steps: int) -> int:
        return (n_steps + len(self.times)) * math.prod(self._populations)
