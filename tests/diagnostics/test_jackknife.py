import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from toys import REAL, Location

import torchflimo
from torchflimo import diagnostics, quantiles


def test_a_mean_gets_the_textbook_error_and_its_outlier_is_named(device):
    y = np.array([0.5, -1.2, 3.0, 0.1, 14.0, 2.2, -0.7, 1.0])
    line = diagnostics.jackknife(torchflimo.infer(Location(8), y, device=device)).loc["mean"]
    assert_allclose(line["jackknife_stderr"], y.std(ddof=1) / 8**0.5, rtol=1e-6)
    assert_allclose(line["largest_shift"], np.delete(y, 4).mean() - y.mean(), rtol=1e-6)
    assert (line["observation"], line["failed"]) == (4, 0)


def test_groups_find_the_spread_that_a_wrong_model_misses(device):
    y = 5 * np.random.default_rng(0).standard_normal((10, 203))
    fit = torchflimo.batch_infer(Location(203), y, n_sim=4, n_cov=100, device=device)
    table = diagnostics.jackknife(fit, n_groups=41)
    assert table["observation"].isna().all()
    # A mean of ten variances, each with 39 degrees of freedom.
    assert_allclose((table["jackknife_stderr"] ** 2).mean(), 25 / 203, rtol=4 * (2 / 390) ** 0.5)


def test_covariates_move_with_their_observations(device):
    def line(theta, R, x):
        return theta[..., None] * x[:, None] + quantiles.normal(R)

    x, y = np.random.default_rng(0).uniform(1, 3, (2, 12))
    fit = torchflimo.infer(
        line,
        y,
        context={"x": x},
        summary=lambda y, x: (y / x[:, None]).mean(-1),
        bounds={"slope": REAL},
        n_draw=12,
        scheme="antithetic",
        device=device,
    )
    stderr = diagnostics.jackknife(fit)["jackknife_stderr"]
    assert_allclose(stderr, (y / x).std(ddof=1) / 12**0.5, rtol=1e-6)


def test_what_cannot_be_resampled_is_refused(single, device):
    with pytest.raises(ValueError, match="depend on their order"):
        diagnostics.jackknife(single)
    with pytest.raises(ValueError, match="at least 3 observations"):
        diagnostics.jackknife(torchflimo.infer(Location(2), torch.ones(2, device=device)))
    with pytest.raises(ValueError, match="n_groups"):
        diagnostics.jackknife(single, n_groups=2)
