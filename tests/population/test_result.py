"""A `Population` prints, transforms, saves and plots."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from experiments.population.models import Groups

import torchflimo
from torchflimo import infer_population, plot, quantiles

LABELS = [f"s{i}" for i in range(40)]


@pytest.fixture(scope="module")
def treated(groups, device):
    """Every other data set is moved by 5, and the covariate comes in another order."""
    table = pd.DataFrame({"treated": np.arange(40) % 2}, LABELS)
    data = pd.DataFrame(groups.data + 5 * table.to_numpy(), LABELS)
    covariates = {"mean": table[::-1]}
    return infer_population(Groups(), data, shared="sigma", covariates=covariates, device=device)


def test_tables(treated):
    frame, each = treated.to_frame(0.999), treated.each.to_frame()
    assert list(frame.index) == ["mean", "mean:treated", "sigma", "sd(mean)"]
    assert frame.lower["mean:treated"] < 5 < frame.upper["mean:treated"]
    assert list(each.index) == LABELS
    assert each["mean_upper"].tolist() == treated.each.interval()[:, 0, 1].tolist()
    assert repr(treated).startswith("Population of 40 data sets: converged\nparameter")
    assert repr(treated.each).startswith("Shrunk estimates of 40 data sets")


def test_a_monotone_transform_maps_the_interval_and_a_sum_uses_the_correlation(treated):
    derived = treated.transform(
        variance=lambda p: p["sd(mean)"] ** 2, others=lambda p: p["mean"] + p["mean:treated"]
    )
    assert derived.interval()[0].tolist() == pytest.approx(
        (treated.interval()[3] ** 2).tolist(), 0.01
    )
    # The two groups are of one size, so their means are equally uncertain.
    assert float(derived.stderr[1]) == pytest.approx(float(treated.stderr[0]), rel=0.15)
    assert derived.transform(twice=lambda p: 2 * p["others"]).estimate == 2 * derived.estimate[1]


@pytest.mark.parametrize("derive", [False, True])
def test_saving_loses_nothing(treated, tmp_path, derive):
    result = treated.transform(ratio=lambda p: p["sd(mean)"] / p["sigma"]) if derive else treated
    result.save(tmp_path / "study.flimo")
    for loaded in (torchflimo.load(tmp_path / "study.flimo"), pickle.loads(pickle.dumps(result))):
        assert isinstance(loaded, torchflimo.Population)
        assert (repr(loaded), loaded.settings) == (repr(result), result.settings)
        pd.testing.assert_frame_equal(loaded.to_frame(0.8), result.to_frame(0.8))
        pd.testing.assert_frame_equal(loaded.each.to_frame(), result.each.to_frame())
        assert plot.population(loaded)[0].has_data()


def test_vectors_and_fixed_parameters_keep_their_places():
    def line(theta, R):
        x = torch.linspace(-1, 1, 4).to(R)
        return quantiles.normal(R, theta[:, None, 1:2] + theta[:, None, 2:] * x, theta[:, None, :1])

    bounds = {"sigma": (0.5, 0.5), "w": ([-9, -9], 9)}
    y = np.random.default_rng(0).normal(2, 0.5, (20, 4))
    fit = infer_population(line, y, shared=["w"], bounds=bounds, n_draw=4)
    assert fit.names == fit.each.names == ("sigma", "w[0]", "w[1]")
    assert fit.interval()[0].tolist() == [0.5, 0.5]
    assert torch.allclose(fit.each.estimate, fit.estimate.expand(20, -1))
    assert abs(fit.transform(end=lambda p: p["w"].sum(-1)).estimate - 2) < 0.4


def test_the_plot_sets_each_data_set_alone_beside_its_pooled_estimate(treated):
    (ax,) = plot.population(treated)
    rows = [LABELS.index(label.get_text()) for label in ax.get_yticklabels()]
    drawn = {line.get_label(): line.get_xdata() for line in ax.lines}
    assert sorted(rows) == list(range(40))
    assert [row % 2 for row in rows] == [0] * 20 + [1] * 20
    assert drawn["alone"].tolist() == treated.each.unpooled[rows, 0].tolist()
    assert drawn["pooled, 95% interval"].tolist() == treated.each.estimate[rows, 0].tolist()
