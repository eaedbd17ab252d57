"""Fits to data from an independent simulator, against the truth and the exact likelihood."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from experiments.wright_fisher import REAL_SERIES, TIMES, fit_as_in_paper
from numpy.testing import assert_allclose
from references import wright_fisher as exact
from scipy import stats
from torchflimo.simulators import WrightFisher

import torchflimo
from torchflimo import Status


def draw(s, x0, ne, times, sizes, h=0.5):
    return exact.simulate(np.random.default_rng(0), s, x0, ne, times, sizes, h)


def fit(model, counts, sizes, device, **options):
    return torchflimo.batch_infer(model, counts, context={"sizes": sizes}, device=device, **options)


def assert_calibrated(found, s):
    """Standardised errors of s have the mean and variance of standard normals."""
    z = ((found.estimate[:, 0] - s) / found.stderr[:, 0]).cpu().numpy()
    assert abs(z.mean()) < 4 / math.sqrt(len(z))
    assert 1e-4 < stats.chi2.cdf((z**2).sum(), len(z)) < 1 - 1e-4


@pytest.mark.parametrize(
    ("ne", "grid", "documented"), [(1000, (0, 0.21, 8), 0.9999), (100, (-0.99, 1, 41), 0.9962)]
)
def test_the_default_agrees_with_the_exact_estimate(ne, grid, documented, device):
    sizes = np.full((300, len(TIMES)), 0.3 * ne)
    counts = draw(0.1, 0.2, ne, TIMES, sizes)
    best = exact.estimate(np.linspace(*grid), counts, sizes, ne, TIMES)[:, 0]
    found = fit(WrightFisher(ne, TIMES), counts, sizes, device)
    s, (lower, upper) = found.estimate[:, 0].cpu().numpy(), found.interval()[:, 0].cpu().T
    # On Fisher's scale, a correlation of 300 pairs has variance 1 / 297, here as in the manual.
    # It is that of the minima: where the allele is lost at once, the exact estimate runs to -1.
    correlation = np.corrcoef(found.theta[:, 0, 0].cpu(), best)[0, 1]
    assert math.atanh(correlation) >= math.atanh(documented) - 4 * math.sqrt(2 / 297)
    assert np.linalg.norm(s - 0.1) <= 1.1 * np.linalg.norm(best - 0.1)
    covered = int(((lower <= 0.1) & (upper >= 0.1)).sum())
    assert stats.binom.cdf(covered, 300, 0.95 if ne == 1000 else 0.9) > 1e-3


@pytest.mark.parametrize("model", ["binomial", "beta-spikes"])
def test_the_other_forms_find_the_exact_estimate_and_interval(model, device):
    times, sizes = [0, 3, 8], np.full((3, 3), 200)
    counts = draw(0.2, 0.3, 200, times, sizes)
    best, lower, upper = exact.estimate(np.linspace(-0.3, 0.9, 13), counts, sizes, 200, times).T
    found = fit(WrightFisher(200, times, model=model), counts, sizes, device)
    assert (abs(found.estimate[:, 0].cpu().numpy() - best) < 0.05 * (upper - lower)).all()
    assert_allclose(found.interval()[:, 0].diff()[:, 0].cpu(), upper - lower, rtol=0.25)


@pytest.mark.parametrize(
    ("ne", "times", "s", "h"),
    [
        (1000, TIMES, 0.3, 0),
        (1000, TIMES, 0.2, 1),
        (1000, (0, 1, 9, 10, 32), -0.05, 0.5),
        (100_000, (0, 900, 2500, 4000), 0.001, 0.5),
    ],
    ids=["recessive", "dominant", "uneven", "thousands of generations"],
)
def test_errors_are_calibrated_with_sizes_that_differ(ne, times, s, h, device):
    sizes = np.random.default_rng(1).integers(50, 400, (150, len(times)))
    counts = draw(s, 0.25, ne, times, sizes, h)
    assert_calibrated(fit(WrightFisher(ne, times, h), counts, sizes, device, refine=False), s)


def test_replicates_share_s_though_they_start_apart(device):
    times, sizes = [0, 10, 20], np.full((150, 4, 3), 200)
    sizes[:, 1, 0] = 0
    counts = draw(0.08, [0.3, 0.4, 0.5, 0.6], 1000, times, sizes)
    together = fit(WrightFisher(1000, times, n_replicates=4), counts, sizes, device)
    alone = fit(WrightFisher(1000, times), counts[:, 0], sizes[:, 0], device)
    assert_calibrated(together, 0.08)
    assert together.stderr[:, 0].median() < 0.7 * alone.stderr[:, 0].median()


def test_a_missing_sample_is_the_same_however_it_is_marked(device):
    counts = [[20, 0, 45, 60], [20, math.nan, 45, 60], [20, math.nan, 45, 60]]
    sizes = [[100, size, 100, 100] for size in (0, 100, math.nan)]
    model = WrightFisher(500, [0, 5, 10, 20])
    first, *others = (fit(model, [y], [n], device) for y, n in zip(counts, sizes, strict=True))
    for other in others:
        assert torch.equal(other.estimate, first.estimate)
    without = fit(WrightFisher(500, [0, 10, 20]), [[20, 45, 60]], [[100] * 3], device)
    assert ((first.estimate - without.estimate).abs() < 0.1 * first.stderr).all()


def test_a_first_count_of_zero_does_not_pin_the_population(device):
    times, counts, sizes = [0, 10, 20, 30], [[0, 4, 13, 27]], [[30, 40, 40, 40]]
    _, lower, upper = exact.estimate(np.linspace(0, 0.7, 8), counts, sizes, 400, times)[0]
    s, x0 = fit(WrightFisher(400, times), counts, sizes, device).estimate[0].tolist()
    assert 0 < lower < s < upper
    assert 0 < x0 < 0.1


def test_a_series_that_says_nothing_fails_alone(device):
    counts = [[0, 0, 0], [10, 20, 30], [50, 50, 50], [math.nan, 20, math.nan]]
    with pytest.warns(UserWarning, match="3 of 4 inferences failed with invalid_data"):
        found = fit(WrightFisher(500, [0, 5, 10]), counts, np.full((4, 3), 50), device)
    assert found.estimate[:, 0].isnan().tolist() == [True, False, True, True]
    assert found.status[1, 0] == Status.CONVERGED


def test_the_papers_protocol_finds_s_and_fails_on_a_first_count_of_zero():
    counts = draw(0.1, 0.2, 10_000, TIMES, np.full((3, len(TIMES)), 3000))
    counts[0, 0] = 0
    with pytest.warns(UserWarning, match="1 of 3 inferences failed"):
        s = fit_as_in_paper(counts, 10_000, "gaussian", 10).estimate[:, 0]
    assert s[0].isnan()
    assert_allclose(s[1:], 0.1, atol=0.04)  # the estimate's standard deviation is about 0.01


@pytest.mark.parametrize("name", REAL_SERIES)
def test_real_series_agree_with_the_exact_likelihood(name, public_data, device):
    ne, best, lower, upper = REAL_SERIES[name]
    series = pd.read_csv(public_data / "wright_fisher" / f"{name}.csv")
    found = fit(WrightFisher(ne, series["generation"]), [series["count"]], [series["n"]], device)
    assert lower < found.estimate[0, 0] < upper
    assert found.interval()[0, 0, 0] < best < found.interval()[0, 0, 1] < 20 * abs(best)
