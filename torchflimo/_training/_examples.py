"""Training examples for a summary network: random parameters, and data simulated from them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._devices import as_tensor, place
from .._generators import OwnGenerators
from .._landscape import DataSampler, Space, concatenate, fastest_data, simulate_datasets
from .._planning import Settings, build_model, read_context
from .._priors import Prior, draw_prior, typical_of_prior
from .._simulator import for_call
from ..summaries import Squash

_MOST_ROUNDS = 1000  # of drawing again, for a constraint or a given event that seldom holds
_SURE_DIFFERENCE = 6.0  # standard errors


class Examples(NamedTuple):
    x: Tensor  # (N, q) the free parameters
    data: Tensor  # (N, *event)
    context: dict[str, Tensor]  # each (N, ...)

    def take(self, rows: Tensor) -> "Examples":
        context = {name: value[rows] for name, value in self.context.items()}
        return Examples(self.x[rows], self.data[rows], context)


class ExampleStream:
    """Fresh examples at each call. All that is random in training draws inside `random`."""

    def __init__(
        self, simulator: Any, prior: Any, context: Mapping[str, Any] | None, settings: Settings
    ) -> None:
        self.settings, self.random = settings, OwnGenerators(settings.seed % 2**63)
        self.prior = Prior({} if prior is None else prior, settings.bounds, settings.dtype)
        self.space = Space(
            self.prior.narrow(settings.bounds), settings.device, settings.dtype, settings.constraint
        )
        self.n_drawn = self.n_dropped = 0
        self._sample: DataSampler | None = None  # traced at the first examples
        if not self.space.n_free:
            raise ValueError("Every parameter is fixed, so there is nothing to learn. Free one.")
        covered = {column for _, columns in self.prior.factors for column in columns}
        if endless := [
            name
            for column, (name, (lower, upper)) in enumerate(settings.bounds.items())
            if column not in covered and upper - lower == torch.inf
        ]:
            raise ValueError(
                f"Training needs a range for {endless}, whose bounds are infinite. Pass finite "
                "bounds= that hold the plausible values, or a prior=."
            )
        typical_of_prior(self.prior, self.space)
        entries = context.items() if isinstance(context, Mapping) else ()
        shapes = [as_tensor(value, f"context[{name!r}]").shape for name, value in entries]
        self.n_contexts = max((shape[0] for shape in shapes if shape), default=1)
        self.context = {
            name: place(value, settings.device, settings.dtype)
            for name, value in read_context(context, self.n_contexts).items()
        }
        self.model = build_model(for_call(simulator, settings.bounds, self.context), settings)
        self.model.check_context(self.context)

    def draw(self, count: int) -> Examples:
        """At most `count`, for which any constraint and `given` hold, and the data are finite."""
        if self.settings.given is None and not self.space.constrained:
            return self._simulate(self._parameters(count))
        parts = []
        for _ in range(_MOST_ROUNDS):
            x = self._parameters(count)
            if len(x := x[self.space.feasible(x)]):
                parts.append(self._simulate(x))
            if sum(len(part.x) for part in parts) >= count:
                return concatenate(parts).take(torch.arange(count, device=x.device))
        raise ValueError(
            "The simulator's constraint or given almost never holds within the bounds and the "
            "prior. Narrow those to where it does."
        )

    def _parameters(self, count: int) -> Tensor:
        with self.random:
            return draw_prior(self.prior, self.space, count)

    def _simulate(self, x: Tensor) -> Examples:
        settings, space, count = self.settings, self.space, len(x)
        with self.random:
            rows = torch.randint(self.n_contexts, (count,), device="cpu").to(settings.device)
            seed = int(torch.randint(2**62, (), device="cpu"))
        context = {name: value[rows] for name, value in self.context.items()}
        process, theta = self.model.raw, space.to_theta(x)
        self._sample = self._sample or fastest_data(process, theta, context)
        data = simulate_datasets(process, theta, context, seed, self._sample)
        sound = data.reshape(count, -1).isfinite().all(1)
        self.n_drawn += count
        self.n_dropped += count - int(sound.sum())
        if self.n_dropped > self.n_drawn / 2:
            raise ValueError(
                f"{self.n_dropped:,} of {self.n_drawn:,} simulated data sets hold NaN or infinity. "
                "Narrow the bounds or the prior to where the simulator works."
            )
        kept = (sound & self.model.raw.holds(data[:, None], context)[:, 0]).nonzero()[:, 0]
        examples = Examples(x, data, context)
        return examples if len(kept) == count else examples.take(kept)


class Targets:
    """What the network learns to predict: each parameter, or its logarithm if it spans decades."""

    def __init__(self, x: Tensor, lower: Tensor) -> None:
        low, high = x.quantile(x.new_tensor([0.25, 0.75]), 0)
        self.logarithmic = (lower >= 0) & (high > 5 * low)
        self.squash = Squash(x.shape[1])
        self.squash.calibrate(self._stretch(x))

    def __call__(self, x: Tensor) -> Tensor:
        """(N, q) -> (N, q), with interquartile ranges near 1."""
        return self.squash(self._stretch(x))

    def _stretch(self, x: Tensor) -> Tensor:
        return x.clamp(min=torch.finfo(x.dtype).tiny).log().where(self.logarithmic, x)


def order_matters(data: Tensor) -> bool:
    """Whether data sets (N, n, ...) differ from shuffled ones: by position, or in neighbours."""
    if data.ndim < 2 or data.shape[1] < 2:
        return False
    y = data.reshape(*data.shape[:2], -1)
    y = y - y.median(1, keepdim=True).values
    y = (y / y.abs().mean(1, keepdim=True)).tanh().nan_to_num()
    order = torch.rand(y.shape[:2], device="cpu").argsort(1).to(y.device)

    def evidence(values: Tensor) -> Tensor:
        values = torch.cat([values, values.abs()], -1)
        values = values - values.mean(1, keepdim=True)
        lags = range(1, min(5, values.shape[1]))
        products = torch.stack([(values[:, lag:] * values[:, :-lag]).mean(1) for lag in lags], 1)
        trend = values.cumsum(1).square().mean(1, keepdim=True)
        return torch.cat([values, products, products.abs(), trend], 1).flatten(1)

    gaps = evidence(y) - evidence(y.take_along_dim(order[..., None], 1))
    error = gaps.std(0) / len(gaps) ** 0.5 + torch.finfo(y.dtype).eps ** 0.5
    return bool((gaps.mean(0).abs() > _SURE_DIFFERENCE * error).any())
