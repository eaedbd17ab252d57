"""Mixed models as a user would write them, and studies of them that NumPy simulates."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from references import mixed_models
from scipy.special import expit
from torch import Tensor

import torchflimo
from torchflimo import quantiles

DOSES = np.linspace(-1.5, 1.5, 10)  # of the logistic model
HOURS = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
PEOPLE, FIRST_CASES, DAYS = 1000, 20, 14

Deviates = Callable[[np.random.Generator, int], np.ndarray]


class Groups(torchflimo.Simulator):
    bounds: ClassVar = {"mean": (-20.0, 20.0), "sigma": (0.05, 20.0)}
    n_draw = 4

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        mean, sigma = theta[:, None, None].unbind(-1)
        return quantiles.normal(R, mean, sigma)


class Counts(torchflimo.Simulator):
    bounds: ClassVar = {"rate": (0.0, 200.0)}
    n_draw = 3

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        return quantiles.poisson(R, theta[:, None])


class Responses(torchflimo.Simulator):
    bounds: ClassVar = {"intercept": (-10.0, 10.0), "slope": (-10.0, 10.0)}
    n_draw = len(DOSES)

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        intercept, slope = theta[:, None, None].unbind(-1)
        return (torch.sigmoid(intercept + slope * R.new_tensor(DOSES)) > R).to(R.dtype)


class Drug(torchflimo.Simulator):
    bounds: ClassVar = {
        "ke": (0.005, 0.5),
        "ka": (0.05, 50.0),
        "cl": (0.001, 1.0),
        "sigma": (0.01, 10.0),
    }
    n_draw = len(HOURS)

    def forward(self, theta: Tensor, R: Tensor, dose: Tensor, time: Tensor) -> Tensor:
        ke, ka, cl, sigma = theta[:, None, None].unbind(-1)
        dose, time = dose[:, None, None], time[:, None]
        curve = dose * ke * ka / (cl * (ka - ke)) * (torch.exp(-ke * time) - torch.exp(-ka * time))
        return quantiles.normal(R, curve, sigma)


class Epidemic(torchflimo.Simulator):
    bounds: ClassVar = {"beta": (0.1, 3.0), "gamma": (0.05, 1.5)}
    n_draw = 2 * DAYS

    def forward(self, theta: Tensor, R: Tensor) -> Tensor:
        beta, gamma = theta[:, None].unbind(-1)
        ill = torch.full_like(R[..., 0], FIRST_CASES)
        healthy, days = PEOPLE - ill, []
        for day in range(DAYS):
            caught = quantiles.binomial(R[..., day], healthy, 1 - torch.exp(-beta * ill / PEOPLE))
            cured = quantiles.binomial(R[..., DAYS + day], ill, 1 - torch.exp(-gamma))
            healthy, ill = healthy - caught, ill + caught - cured
            days.append(ill)
        return torch.stack(days, -1)


def curve_summaries(ill: Tensor) -> Tensor:
    """What one would try first: the peak, the total, and the counts on three days."""
    return torch.stack(
        [ill.amax(-1), ill.sum(-1), ill[..., 3], ill[..., 8], ill[..., -1]], -1
    ).log1p()


class Study(NamedTuple):
    data: np.ndarray
    own: np.ndarray  # (D,) each data set's true value of the first parameter that is not shared
    exact: Callable[[], np.ndarray] | None  # on the scales, in the order of the truth
    given: dict[str, Any]  # context and covariates


class Case(NamedTuple):
    title: str
    simulator: Any
    n_datasets: int
    truth: dict[str, float]
    options: dict[str, Any]
    draw: Callable[[np.random.Generator, np.ndarray], Study]  # from standardised effects (D,)

    def study(
        self, seed: int, n_datasets: int | None = None, shape: Deviates | None = None
    ) -> Study:
        rng, count = np.random.default_rng(seed), n_datasets or self.n_datasets
        return self.draw(rng, rng.standard_normal(count) if shape is None else shape(rng, count))

    def fit(self, study: Study, **options: Any) -> torchflimo.Population:
        options = self.options | study.given | options
        return torchflimo.infer_population(self.simulator, study.data, **options)


def _groups(rng: np.random.Generator, z: np.ndarray) -> Study:
    means = 1 + 2 * z
    y = rng.normal(means[:, None], 1.5, (len(z), Groups.n_draw))
    return Study(y, means, lambda: mixed_models.one_way(y), {})


def _counts(rng: np.random.Generator, z: np.ndarray) -> Study:
    x = rng.standard_normal(len(z))
    rates = 1.5 * np.exp(0.4 * x + 0.6 * z)
    y = rng.poisson(rates[:, None], (len(z), Counts.n_draw)).astype(float)
    return Study(y, rates, lambda: mixed_models.poisson(y, x), {"covariates": {"rate": {"x": x}}})


def _responses(rng: np.random.Generator, z: np.ndarray) -> Study:
    intercepts = z - 0.5
    y = (rng.random((len(z), len(DOSES))) < expit(intercepts[:, None] + DOSES)).astype(float)
    return Study(y, intercepts, lambda: mixed_models.logistic(y, DOSES), {})


def _drug(rng: np.random.Generator, z: np.ndarray) -> Study:
    dose, time = rng.uniform(3, 6, len(z)), np.tile(HOURS, (len(z), 1))
    ka, cl = 1.6 * np.exp(0.65 * z), 0.04 * np.exp(0.17 * rng.standard_normal(len(z)))
    curves = mixed_models.concentration(0.085, ka[:, None], cl[:, None], dose[:, None], time)
    y, context = rng.normal(curves, 0.7), {"dose": dose, "time": time}
    return Study(y, ka, lambda: mixed_models.drug(y, dose, time), {"context": context})


def _epidemics(rng: np.random.Generator, z: np.ndarray) -> Study:
    beta, ill = 0.9 * np.exp(0.25 * z), np.full(len(z), FIRST_CASES)
    healthy, days = PEOPLE - ill, []
    for _ in range(DAYS):
        caught = rng.binomial(healthy, 1 - np.exp(-beta * ill / PEOPLE))
        healthy, ill = healthy - caught, ill + caught - rng.binomial(ill, 1 - np.exp(-0.4))
        days.append(ill)
    return Study(np.stack(days, 1).astype(float), beta, None, {})


GROUPS = Case(
    "A shared sigma, four values for each mean",
    Groups(),
    500,
    {"mean": 1.0, "sigma": 1.5, "sd(mean)": 2.0},
    {"shared": ["sigma"]},
    _groups,
)
COUNTS = Case(
    "Three Poisson counts, and a covariate",
    Counts(),
    200,
    {"rate": 1.5, "rate:x": 0.4, "sd(rate)": 0.6},
    {},
    _counts,
)
RESPONSES = Case(
    "Ten logistic responses, and a shared slope",
    Responses(),
    200,
    {"intercept": -0.5, "slope": 1.0, "sd(intercept)": 1.0},
    {"shared": ["slope"]},
    _responses,
)
DRUG = Case(
    "Eleven drug concentrations",
    Drug(),
    12,
    {"ke": 0.085, "ka": 1.6, "cl": 0.04, "sigma": 0.7, "sd(ka)": 0.65, "sd(cl)": 0.17},
    {"shared": ["ke", "sigma"]},
    _drug,
)
EPIDEMICS = Case(
    "Epidemics with one recovery rate, five summaries",
    Epidemic(),
    50,
    {"beta": 0.9, "gamma": 0.4, "sd(beta)": 0.25},
    {"shared": ["gamma"], "summary": curve_summaries},
    _epidemics,
)
AUTOMATIC = EPIDEMICS._replace(
    title="The same, with automatic summaries", options={"shared": ["gamma"], "summary": "auto"}
)
