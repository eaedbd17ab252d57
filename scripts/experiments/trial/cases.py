"""What each model is tried on. Options state facts of the problem, and never tune the fit."""

import itertools
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal, Uniform
from torchflimo.simulators import Ricker, WrightFisher

import torchflimo

from . import held_out_models, models, rejection, wide_models
from .rejection import Reference

_GROWTH = math.exp(3.8)
# The paper's: a central (r, sigma, phi), then each of the three halved and doubled.
RICKER_SCENARIOS = {
    "central": (_GROWTH, 0.3, 10.0),
    "low-r": (_GROWTH / 2, 0.3, 10.0),
    "high-r": (_GROWTH * 2, 0.3, 10.0),
    "low-sigma": (_GROWTH, 0.15, 10.0),
    "high-sigma": (_GROWTH, 0.6, 10.0),
    "low-phi": (_GROWTH, 0.3, 5.0),
    "high-phi": (_GROWTH, 0.3, 20.0),
}


class MissingDataError(LookupError):
    pass


@dataclass(frozen=True)
class Case:
    """A model, where its data come from, and what its answers are judged by.

    Attributes:
        truth: (p,) for all data sets. Without it, each data set's is drawn from the prior.
        prior: without it, flat within the bounds and the constraint.
        options: `given` or `constraint`, for every call.
        context: known inputs of one data set.
        source: the model that makes the data, if the fitted one only approximates it.
        twins: theta (D, p) -> (D, k, p), all the values that give exactly the same data.
        reference: takes whether to be quick, and gives a data set and its posterior.
    """

    name: str
    model: torchflimo.Simulator
    truth: tuple[float, ...] | None = None
    prior: Distribution | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    context: Mapping[str, Tensor] = field(default_factory=dict)
    source: torchflimo.Simulator | None = None
    twins: Callable[[Tensor], Tensor] = lambda theta: theta[:, None]
    reference: Callable[[bool], Reference] | None = None

    @property
    def label(self) -> str:
        """The name, with a mark if the model is bundled, and so has summaries made for it."""
        return self.name + " (bundled)" * type(self.model).__module__.startswith("torchflimo")

    def simulate(self, n_datasets: int) -> tuple[Tensor, Tensor]:
        """True parameters (D, p), and data (D, *event) for which any `given` holds."""
        source, context = self.source or self.model, self.batch_context(n_datasets)
        given = self.options.get("given")
        truths, data, seeds = [], [], itertools.count()
        while sum(map(len, data)) < n_datasets:
            seed = next(seeds)
            theta = self._truths(n_datasets, seed)
            y = torchflimo.simulate(source, theta, context=context, seed=seed)
            kept = given(y) if given else slice(None)
            truths.append(theta[kept])
            data.append(y[kept])
        return torch.cat(truths)[:n_datasets], torch.cat(data)[:n_datasets]

    def batch_context(self, n_datasets: int) -> dict[str, Tensor]:
        return {name: x.expand(n_datasets, *x.shape) for name, x in self.context.items()}

    def _truths(self, n_datasets: int, seed: int) -> Tensor:
        if self.truth is not None:
            return _tensor(self.truth).expand(n_datasets, -1)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            return self.prior.sample((n_datasets,))


def load(name: str) -> Case:
    """The case of one of `NAMES`. Raises `MissingDataError` if it needs absent public data."""
    return _CASES[name](name)


def _at_its_truth(model: type, name: str, **fields: Any) -> Case:
    return Case(name, model(), model.truth, **fields)


def _ricker(truth: tuple[float, ...], name: str) -> Case:
    return Case(name, Ricker(50), truth)


def _wright_fisher(name: str) -> Case:
    """The paper's smallest population, of which 30% is sampled every five generations."""
    ne, times = 100, range(0, 46, 5)
    sizes = _tensor([30] * len(times))
    exact = WrightFisher(ne, times, model="binomial")
    return Case(name, WrightFisher(ne, times), (0.1, 0.2), context={"sizes": sizes}, source=exact)


def _sbibm(name: str, model: torchflimo.Simulator, prior: Distribution, **fields: Any) -> Case:
    return Case(name, model, prior=prior, reference=partial(_published, name), **fields)


def _flat_sbibm(model: type, name: str, **fields: Any) -> Case:
    lower, upper = _tensor(list(model.bounds.values())).T
    return _sbibm(name, model(), Independent(Uniform(lower, upper), 1), **fields)


def _gaussian_linear(name: str) -> Case:
    prior = Independent(Normal(_tensor([0] * 10), _tensor(0.1).sqrt()), 1)
    return _sbibm(name, models.GaussianLinear(), prior)


def _bernoulli_glm(name: str) -> Case:
    """Its prior penalises the second differences of the nine coefficients after the intercept."""
    difference = np.eye(9) - np.eye(9, k=-1)
    root = _tensor(difference @ difference + np.diag(np.sqrt(np.arange(9) / 9)))
    precision = torch.block_diag(_tensor([[0.5]]), root.T @ root)
    prior = MultivariateNormal(_tensor([0] * 10), precision_matrix=precision)
    design = _tensor(_read_sbibm("bernoulli_glm_design", header=False))
    return _sbibm(name, models.BernoulliGlm(design), prior)


def _mirrored_moons(theta: Tensor) -> Tensor:
    return torch.stack([theta, -theta.flip(1)], 1)


def _signs_of_roots(theta: Tensor) -> Tensor:
    signs = [(1, 1, x, y, 1) for x, y in itertools.product((1, -1), repeat=2)]
    return theta[:, None] * theta.new_tensor(signs)


def _published(name: str, quick: bool) -> Reference:
    task = name.replace("-", "_")
    return Reference(_read_sbibm(f"{task}_observation"), _read_sbibm(f"{task}_posterior"), "sbibm")


def _read_sbibm(stem: str, header: bool = True) -> np.ndarray:
    if not (folder := os.environ.get("TORCHFLIMO_DATA")):
        raise MissingDataError(f"Set TORCHFLIMO_DATA to the folder that holds sbibm/{stem}.csv.")
    return np.loadtxt(Path(folder, "sbibm", f"{stem}.csv"), delimiter=",", skiprows=int(header))


def _tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


_CASES: dict[str, Callable[[str], Case]] = {
    "epidemic": partial(_at_its_truth, models.Epidemic),
    "influenza": partial(_at_its_truth, models.Influenza, options={"given": models.took_off}),
    "queue": partial(_at_its_truth, models.Queue, reference=rejection.queue),
    "ma2": partial(
        _at_its_truth,
        models.MovingAverage,
        options={"constraint": models.invertible},
        reference=rejection.moving_average,
    ),
    "garch": partial(_at_its_truth, models.Garch),
    "normal-mixture": partial(_at_its_truth, models.NormalMixture),
    "telegraph": partial(_at_its_truth, wide_models.Telegraph),
    "parasites": partial(_at_its_truth, wide_models.Parasites),
    "enzyme": partial(_at_its_truth, wide_models.Enzyme),
    "predation": partial(_at_its_truth, wide_models.Predation),
    "gaussian-linear": _gaussian_linear,
    "gaussian-mixture": partial(_flat_sbibm, models.GaussianMixture),
    "two-moons": partial(_flat_sbibm, models.TwoMoons, twins=_mirrored_moons),
    "slcp": partial(_flat_sbibm, models.Slcp, twins=_signs_of_roots),
    "bernoulli-glm": _bernoulli_glm,
    "wright-fisher": _wright_fisher,
    **{f"ricker-{label}": partial(_ricker, truth) for label, truth in RICKER_SCENARIOS.items()},
    "aftershocks": partial(_at_its_truth, held_out_models.Aftershocks),
    "psychometric": partial(_at_its_truth, held_out_models.Psychometric),
    "floods": partial(_at_its_truth, held_out_models.Floods),
    "claims": partial(_at_its_truth, held_out_models.Claims),
    "optical-trap": partial(_at_its_truth, held_out_models.OpticalTrap),
    "blowflies": partial(_at_its_truth, models.Blowflies),  # the slowest, so last
}
NAMES = tuple(_CASES)
