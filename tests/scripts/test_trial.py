"""The trial's models are the standard ones, and its judges and references are right."""

import math

import numpy as np
import pytest
import reproduce
import torch
from experiments.trial import cases, coverage, logarithms, models, rejection
from scipy import stats

import torchflimo

RARE = 1e-4  # the chance that a statistical check of right code fails


@pytest.mark.parametrize("name", cases.NAMES)
def test_a_case_gives_the_same_finite_data_each_time(name, request):
    if name == "bernoulli-glm":
        request.getfixturevalue("public_data")
    case = cases.load(name)
    truth, data = case.simulate(3)
    assert truth.shape == (3, len(case.model.bounds))
    assert len(data) == 3
    assert data.isfinite().all()
    assert torch.equal(case.simulate(3)[1], data)


def test_only_outbreaks_that_took_off_are_tried():
    case = cases.load("influenza")
    assert not models.took_off(torchflimo.simulate(case.model, case.truth, 40)).all()
    assert models.took_off(case.simulate(40)[1]).all()


@pytest.mark.parametrize("name", ["two-moons", "slcp"])
def test_twins_differ_but_give_the_same_data(name):
    case = cases.load(name)
    first, *others = case.twins(case.simulate(5)[0]).unbind(1)
    assert others
    for other in others:
        assert not torch.equal(other, first)
        torch.testing.assert_close(*(torchflimo.simulate(case.model, t) for t in (other, first)))


@pytest.mark.parametrize(
    ("model", "simulate", "summarise"),
    [
        (models.Queue(), rejection.queue_data, rejection.queue_summaries),
        (models.MovingAverage(), rejection.moving_average_data, rejection.moving_average_summaries),
    ],
)
def test_the_abc_reference_has_the_same_model_and_summaries(model, simulate, summarise):
    y = torchflimo.simulate(model, model.truth, 5000)
    ours = model.summary(y).numpy()
    np.testing.assert_allclose(summarise(y.numpy()), ours, atol=1e-12)
    theirs = summarise(simulate(np.tile(model.truth, (5000, 1)), np.random.default_rng(0)))
    assert stats.ks_2samp(ours, theirs).pvalue.min() > RARE / ours.shape[1]


def test_rejection_finds_a_known_posterior():
    def simulate(theta, random):
        return theta + random.standard_normal(theta.shape)

    box = (np.array([-20.0]), np.array([20.0]))
    found = rejection.reject(simulate, lambda y: y, np.array([1.5]), (0.0,), box, quick=True)
    assert stats.kstest(found.draws[:, 0], stats.norm(1.5).cdf).pvalue > RARE


def test_coverage_and_gross_errors_follow_each_side_of_an_interval():
    truth = torch.tensor([0.5, -1.5, -2.5, 5.0, 6.5, 0.0])[:, None, None]
    estimate = torch.tensor([0, 0, 0, 0, 0, math.nan])[:, None]
    covered, gross = coverage.judge(truth, estimate, estimate[..., None] + torch.tensor([-1, 3]))
    assert covered[:, 0].tolist() == [True, False, False, False, False, False]
    assert gross.tolist() == [False, False, True, False, True, False]


def test_a_fit_is_judged_against_the_nearest_twin():
    twins, estimate = torch.tensor([[[2.0], [-2.0]]]), torch.tensor([[-1.9]])
    covered, gross = coverage.judge(twins, estimate, torch.tensor([[[-2.2, -1.6]]]))
    assert covered.all()
    assert not gross.any()


def test_a_posterior_is_compared_with_the_published_one(public_data, capsys):
    reproduce.main(["trial", "--models", "two-moons", "--parts", "posterior", "--draws", "1000"])
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    row = dict(zip(lines[0].split(" | "), lines[2].split(" | "), strict=True))
    size = float(row["Effective size"].replace(",", ""))
    allowed = stats.kstwobign.isf(RARE / 2) * math.sqrt(1 / size + 1 / 2000)
    assert float(row["Largest distance of a marginal"]) < allowed < 0.2


@pytest.mark.parametrize("bad", [["--models", "flu"], ["--parts", ""], ["--datasets", "0"]])
def test_a_bad_selection_is_refused(bad, capsys):
    with pytest.raises(SystemExit):
        reproduce.main(["trial", *bad])
    assert f"argument {bad[0]}" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["queue", "ricker-central"])
def test_a_model_in_logarithms_makes_the_same_data(name):
    case = cases.load(name)
    logs = logarithms.in_logarithms(case.model)
    truth = torch.tensor(case.truth, dtype=torch.float64)
    torch.testing.assert_close(
        torchflimo.simulate(logs, truth.log(), 3), torchflimo.simulate(case.model, truth, 3)
    )
