"""Starts, remarks and intervals under a constraint."""

import math

import pytest
import torch
from toys import close

from torchflimo import batch_infer, infer, quantiles


def shares(theta, R):
    """Two proportions, each seen with noise of 0.05. It fails if they add up to more than 1."""
    allowed = (theta.sum(-1) <= 1 + 1e-9)[:, None, None]
    return (theta[:, None] + 0.05 * quantiles.normal(R)).where(allowed, math.nan)


SHARES = {"bounds": {"a": (0, 1), "b": (0, 1)}, "n_draw": 2, "scheme": "antithetic"}


def at_most_one(theta):
    return 1 - theta.sum(-1)


def test_a_row_on_the_constraint_says_so_and_is_doubtful_if_the_data_pull_past_it():
    fit = batch_infer(
        shares, [[0.3, 0.3], [0.5, 0.54], [0.6, 0.8]], constraint=at_most_one, **SHARES
    )
    close(fit.estimate, [[0.3, 0.3], [0.48, 0.52], [0.4, 0.6]], atol=1e-4)
    close(fit.stderr, [[0.05] * 2] * 3, rtol=1e-3)
    assert fit.on_constraint.tolist() == [False, True, True]
    assert fit.doubtful.tolist() == [False, False, True]
    assert "On the constraint." in str(fit[1])
    assert "On a bound" not in str(fit)


@pytest.mark.parametrize("init", [None, "random"])
def test_every_start_satisfies_a_narrow_constraint(init):
    def narrow(theta):
        return 0.1 - theta.sum(-1)

    fit = batch_infer(
        shares, [[0.03, 0.03]] * 10, constraint=narrow, init=init, trace=True, **SHARES
    )
    assert (narrow(fit.trace[:, 0, 0, :2]) >= 0).all()
    close(fit.estimate, [[0.03, 0.03]] * 10, atol=1e-4)


def test_an_interval_is_cut_only_where_no_other_parameter_makes_room():
    def constraint(theta):
        return torch.stack([at_most_one(theta), theta[:, 0] - 0.45], 1)

    fit = infer(shares, [0.48, 0.49], constraint=constraint, **SHARES)
    reach = 1.959964 * 0.05
    close(fit.interval()[0], [0.45, 0.48 + reach], atol=1e-4)
    assert 0.55 <= fit.interval()[1, 1] <= 0.49 + reach + 1e-6


def test_a_constraint_that_nothing_satisfies_is_an_error():
    with pytest.raises(ValueError, match="constraint"):
        infer(shares, [0.3, 0.3], constraint=lambda theta: -1 - theta.sum(-1), **SHARES)
