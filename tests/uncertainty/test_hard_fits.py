"""Default fits on which a careless refinement is wrong, or worse than none."""

import math

import pandas as pd
import pytest
import torch
from experiments.trial.held_out_models import Psychometric
from experiments.trial.logarithms import in_logarithms
from experiments.trial.wide_models import Parasites, Telegraph
from experiments.wright_fisher import REAL_SERIES
from scipy import stats
from torchflimo.simulators import WrightFisher
from toys import close

import torchflimo
from torchflimo import batch_infer, infer, quantiles
from torchflimo._uncertainty import _refinement

RARE = 1e-3  # the chance that a statistical check of right code fails


def assert_covers(interval, truth):
    covered = (interval[..., 0] <= truth) & (truth <= interval[..., 1])
    assert covered.sum(0).min() >= stats.binom.ppf(RARE / len(truth), len(covered), 0.95)


@pytest.mark.parametrize(("model", "n"), [(Telegraph(), 12), (Parasites(), 60)])
def test_wide_positive_bounds_give_the_answer_that_logarithms_give(model, n):
    truth = torch.tensor(model.truth)
    data = torchflimo.simulate(model, truth, n)
    plain, logs = batch_infer(model, data), batch_infer(in_logarithms(model), data)
    assert_covers(plain.interval(), truth)
    assert_covers(logs.interval(), truth.log())
    moves = (plain.estimate.log() - logs.estimate) / logs.stderr
    assert (moves.median(0).values.abs() < 0.3).all()


def test_a_count_at_its_ceiling_does_not_pin_a_parameter_to_zero():
    data = torchflimo.simulate(Psychometric(), Psychometric.truth, 100)
    data = data[data[:, -1] == 40]  # which a lapse of 0.03 gives in 30% of all data sets
    fit = batch_infer(Psychometric(), data)
    assert fit.refined.all()
    # Even 80 right answers out of 80 leave an exact upper limit of 0.045.
    assert fit.interval()[:, 2, 1].median() > 0.03


class Scatter(torchflimo.Simulator):
    """Five readings of one level, whose noise grows with a parameter that a sixth one measures."""

    def __init__(self):
        super().__init__()
        self.bounds, self.n_draw = {"level": (-9, 9), "noise": (-3, 5)}, 6

    def forward(self, theta, R):
        level, noise = theta[:, :, None, None].unbind(1)
        z = quantiles.normal(R)
        return torch.cat([level + noise.exp() * z[..., :5], noise + 0.3 * z[..., 5:]], -1)


def assert_left_alone(fit, plain):
    assert not fit.refined
    assert fit.doubtful
    assert "Refining failed" in str(fit)
    close(fit.estimate, plain.estimate)
    close(fit.interval(), plain.interval())


def test_draws_that_leave_the_minimum_far_behind_replace_nothing():
    readings = [-30.0, -10.0, 0.0, 10.0, 30.0, 0.0]  # far more scatter than the last one allows
    fit = infer(Scatter(), readings)
    assert_left_alone(fit, infer(Scatter(), readings, refine=False))
    assert fit.refined_ess == 0


def test_too_few_effective_draws_replace_nothing(monkeypatch):
    readings = [-1.0, -0.5, 0.0, 0.5, 1.0, 0.0]
    assert infer(Scatter(), readings).refined
    monkeypatch.setattr(_refinement, "_MOST_ROUNDS", 1)
    monkeypatch.setattr(_refinement, "_NEAR", 8.0)
    fit = infer(Scatter(), readings)
    assert_left_alone(fit, infer(Scatter(), readings, refine=False))
    assert 0 < fit.refined_ess < 25


@pytest.mark.parametrize("name", ["horse_mc1r", "horse_asip"])
def test_refining_takes_the_horses_no_farther_from_the_exact_estimate(name, public_data):
    ne, exact, *_ = REAL_SERIES[name]
    series = pd.read_csv(public_data / "wright_fisher" / f"{name}.csv")
    call = WrightFisher(ne, series["generation"]), series["count"]
    options = {"context": {"sizes": series["n"]}}
    fit, plain = infer(*call, **options), infer(*call, refine=False, **options)
    assert abs(fit.estimate[0] - exact) <= abs(plain.estimate[0] - exact)
    assert fit.interval()[0, 0] < exact < fit.interval()[0, 1]


def test_rows_that_pass_the_linear_check_take_no_further_simulation():
    def simulations(refine):
        calls = []

        def level(theta, R):
            calls.append(math.prod(R.shape[:2]))
            return quantiles.normal(R, theta[:, None])

        model = {"bounds": {"mean": (-9, 9)}, "n_draw": 3, "compile": False}
        batch_infer(level, [[0.0, 1.0, 2.0]] * 4, refine=refine, **model)
        return sum(calls)

    assert simulations(True) == simulations(False)


@pytest.mark.filterwarnings("ignore:Constant summary")
def test_constant_summaries_do_not_narrow_an_interval():
    def padded(y):
        return torch.cat([y, torch.ones_like(y), torch.ones_like(y)], -1)

    data = [[-1.0, -0.5, 0.0, 0.5, 1.0, 0.0]] * 20
    plain, more = (batch_infer(Scatter(), data, summary=each) for each in (None, padded))
    assert more.refined.all()
    ratios = more.interval().diff()[..., 0] / plain.interval().diff()[..., 0]
    assert (ratios.mean(0) > 1 - 4 * ratios.std(0) / len(data) ** 0.5).all()
