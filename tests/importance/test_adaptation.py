"""The importance sampler, against densities whose moments are known."""

import math

import pytest
import torch
from scipy import stats

from torchflimo._importance import Mixture, Schedule, adapt, effective_size

ROWS = 40


def run(log_density, q, positive=False, reach=6, rows=range(ROWS), **changes):
    """From a first proposal around 1, which reaches into the tails of all q parameters."""
    keys = torch.tensor(rows)
    centre = torch.ones(len(keys), 1, q, dtype=torch.float64)
    first = Mixture(centre[..., 0].log(), centre, reach * centre.diag_embed(), centre < 0)
    schedule = Schedule(n_points=128, enough=200, n_components=4, most_rounds=12)
    return adapt(
        lambda rows, x, known: log_density(keys[rows], x),
        first,
        keys,
        torch.full((q,), positive),
        schedule._replace(**changes),
    )


def assert_mean(sample, values, expected):
    """Each row is a replicate, so their spread gives the error of their mean."""
    weights = sample.log_weight.softmax(1)
    means = (weights * values.nan_to_num()).sum(1)
    assert effective_size(weights).median() >= 200
    # Self-normalised weights leave a bias near one part in the effective size.
    assert abs(means.mean() - expected) < 4 * means.std() / ROWS**0.5 + abs(expected) / 100


def banana(keys, x):
    return -x[..., 0].square() / 2 - (x[..., 1] - x[..., 0].square()).square() / 2 / 0.5**2


@pytest.mark.parametrize("changes", [{}, {"power": 0.4, "explored": 80}])
def test_a_curved_ridge_has_its_moments(changes):
    sample = run(banana, 2, **changes)
    assert_mean(sample, (sample.x[..., 1] - sample.x[..., 0].square()).square(), 0.25)
    assert_mean(sample, (sample.x[..., 0].abs() < 1).double(), 2 * stats.norm.cdf(1) - 1)


def test_a_density_over_decades_is_followed_in_its_logarithm():
    sample = run(lambda keys, x: -(x.log() - 2).square().sum(2) / 2 - x.log().sum(2), 1, True, 40)
    assert_mean(sample, sample.x[..., 0].log(), 2.0)
    assert sample.proposal.logarithmic[:, 0].all()


def test_a_row_without_any_density_harms_no_other():
    def holed(keys, x):
        return banana(keys, x).where((keys != 1)[:, None], math.nan)

    together, alone = run(holed, 2, rows=range(3)), run(holed, 2, rows=[2])
    assert effective_size(together.log_weight.softmax(1))[1] == 0
    n = alone.x.shape[1]
    torch.testing.assert_close(together.log_weight[2, :n], alone.log_weight[0])
    assert (together.log_weight[2, n:] == -math.inf).all()
