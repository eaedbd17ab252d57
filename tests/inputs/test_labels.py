import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from inputs.models import Gauss, Shifted, means, named_moments, samples
from toys import close

import torchflimo
from torchflimo import Observed, batch_infer, diagnostics, infer, plot, simulate

SITES = pd.Index(["c", "a", "b"], name="site")


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame(samples(3).numpy(), SITES)


@pytest.mark.parametrize(
    "theta",
    [
        pd.Series({"s": 2.0, "m": 10.0}),
        pd.DataFrame({"s": [2.0], "m": [10.0]}),
        pd.DataFrame({"note": ["x"], "s": [2.0], "m": [10.0]}),
        pd.Series([10.0, 2.0]),
        pd.DataFrame([[10.0, 2.0]]),
    ],
)
def test_parameters_are_read_by_name_or_else_by_position(theta):
    assert simulate(Gauss(), theta).equal(simulate(Gauss(), [10.0, 2.0]))


def test_labels_that_are_not_the_parameters_are_not_passed_over():
    with pytest.raises(ValueError, match=r"names \['sd'\]"):
        simulate(Gauss(), pd.Series({"sd": 2.0, "m": 10.0}))
    with pytest.warns(UserWarning, match="read by position"):
        simulate(Gauss(), pd.Series({"mean": 10.0, "sd": 2.0}))


def test_the_columns_of_parameters_are_paired_by_their_index():
    theta = {"m": pd.Series({"a": 1.0, "b": 9.0}), "s": pd.Series({"b": 2.0, "a": 0.5})}
    assert simulate(Gauss(), theta).equal(simulate(Gauss(), [[1.0, 0.5], [9.0, 2.0]]))


def test_init_is_matched_by_row_and_by_column(table):
    init = pd.DataFrame({"s": [1.0, 2.0, 3.0], "m": [4.0, 5.0, 6.0]}, ["a", "b", "c"])
    fit = batch_infer(Gauss(), table, init=init, trace=True, distance="euclidean")
    close(fit.trace[:, 0, 0, :2], [[6, 3], [4, 1], [5, 2]])


def test_context_is_matched_by_the_datas_index(table):
    right = batch_infer(Shifted(), table.to_numpy(), context={"shift": [3.0, 1.0, 2.0]}).estimate
    shifts = pd.Series({"a": 1.0, "b": 2.0, "c": 3.0, "d": 4.0}, name="shift")
    for context in ({"shift": shifts}, shifts.to_frame(), {"shift": pd.Series([3.0, 1.0, 2.0])}):
        assert batch_infer(Shifted(), table, context=context).estimate.equal(right)
    with pytest.raises(ValueError, match=r"no row for \['c'\]"):
        batch_infer(Shifted(), table, context={"shift": shifts.drop("c")})
    with pytest.warns(UserWarning, match="read by position"):
        batch_infer(Shifted(), table, context={"shift": pd.Series(0.0, ["x", "y", "z"])})


def test_the_context_of_one_series_follows_its_observations():
    days = pd.date_range("2021-03-01", periods=40)
    shift = pd.Series(np.arange(40.0), days)
    series = shift + samples(1)[0].numpy()
    options = {"summary": lambda y: torch.stack([y[..., :20].mean(-1), y.std(-1)], -1)}
    right = infer(Shifted(), series.to_numpy(), context={"shift": shift.to_numpy()}, **options)
    fit = infer(Shifted(), series, context={"shift": shift[::-1]}, **options)
    assert fit.estimate.equal(right.estimate)


INDEXES = {
    "text": SITES,
    "repeated numbers": pd.Index([7, 7, 2], name="plot"),
    "floats": pd.Index([0.5, np.nan, np.inf], name="dose"),
    "times": pd.DatetimeIndex(["2021-03-01", None, "2021-07-01"], tz="Europe/Paris", name="day"),
    "dates": pd.Index([datetime.date(2021, 3, day) for day in (1, 2, 3)], name="day"),
    "periods": pd.period_range("2020Q1", periods=3, freq="Q", name="quarter"),
    "categories": pd.CategoricalIndex(["lo", "hi", "lo"], ["lo", "hi"], True, name="level"),
    "intervals": pd.interval_range(0, 3, name="age"),
    "levels": pd.MultiIndex.from_tuples([("x", 1), ("x", 2), ("y", 1)], names=["site", "year"]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_the_index_comes_back_also_from_a_file(table, kind, tmp_path):
    index = INDEXES[kind]
    fit = batch_infer(Gauss(), table.set_axis(index), chunk_size=2)
    fit.save(tmp_path / "fit")
    for each in (fit, torchflimo.load(tmp_path / "fit"), fit.transform(m=lambda p: p["m"])):
        pd.testing.assert_index_equal(each.to_frame().index, index)
        pd.testing.assert_index_equal(each[1].to_frame().index, index[1:2])
    assert diagnostics.simulation_error(fit).index.names == [*index.names, "parameter"]


def test_draws_diagnostics_and_plots_carry_the_index(table):
    draws = torchflimo.batch_sample(Gauss(), table, 4)
    close(draws.theta[1, :, 0], draws.to_frame().loc["a", "m"].to_numpy(copy=True))
    fit = batch_infer(Gauss(), table)
    assert diagnostics.misfit(fit).loc[("a", 0), "observed"] == pytest.approx(table.loc["a"].mean())
    assert [tick.get_text() for tick in plot.estimates(fit)[0].get_yticklabels()] == list(SITES)


def test_a_dictionary_of_summaries_names_them():
    data, names = samples(1)[0], ["mean", "sd", "ends[0]", "ends[1]"]
    fit = infer(Gauss(), data, summary=named_moments)

    def stacked(y):
        return torch.stack([y.mean(-1), y.std(-1), y.amin(-1), y.amax(-1)], -1)

    close(fit.estimate, infer(Gauss(), data, summary=stacked).estimate)
    assert fit.settings["summaries"] == names
    assert list(diagnostics.misfit(fit).index) == ["all", *names]
    assert list(diagnostics.sensitivity(fit).index) == names
    assert list(diagnostics.predictive_check(fit, named_moments, n_replicates=9).index) == names
    assert [tick.get_text() for tick in plot.fit(fit, "summaries").get_xticklabels()] == names
    with pytest.warns(UserWarning, match=r"Constant summary size \(always 40\)"):
        infer(Gauss(), data, summary=lambda y: named_moments(y) | {"size": (y < 1e9).sum(-1)})
    with pytest.raises(ValueError, match="The summary 'all' turned"):
        infer(Gauss(), data, summary=lambda y: {"all": y.mean()})


def test_published_moments_and_their_matrices_are_matched_by_name():
    names, order = ["mean", "sd", "ends[0]", "ends[1]"], ["sd", "ends[1]", "mean", "ends[0]"]
    moments = pd.Series([3.0, 2.0, -1.0, 8.0], names)
    matrix = pd.DataFrame(np.diag([0.1, 0.05, 0.9, 1.3]) + 0.02, names, names)
    mixed = matrix.loc[order[::-1], order]

    def fit(data, **options):
        return infer(Gauss(), data, summary=named_moments, **options).estimate

    right = fit(Observed(moments.to_numpy(), matrix.to_numpy()))
    for summaries in (moments[order[::-1]], moments[order].to_dict(), moments.to_numpy()):
        close(fit(Observed(summaries, mixed)), right)
    weighted = fit(Observed(moments.to_numpy()), distance=matrix.to_numpy())
    close(fit(Observed(moments), distance=mixed), weighted)
    with pytest.raises(ValueError, match="but the summaries are"):
        fit(Observed(moments.rename({"sd": "variance"})))


VECTOR = {"bounds": {"a": (-9, 9), "w": ([-1, -2, -3], np.array([4, 5, 6]))}, "n_draw": 4}


def test_a_vector_of_parameters_is_written_out():
    data = simulate(means, {"w": [1.0, 2.0, 3.0], "a": -4.0}, **VECTOR)
    assert data.equal(simulate(means, [-4.0, 1.0, 2.0, 3.0], **VECTOR))
    fit = batch_infer(means, data, init={"w": 0.5, "w[1]": 1.5}, trace=True, **VECTOR)
    assert fit.bounds == {"a": (-9, 9), "w[0]": (-1, 4), "w[1]": (-2, 5), "w[2]": (-3, 6)}
    close(fit.trace[0, 0, 0, 1:4], [0.5, 1.5, 0.5])
    close(fit.transform(total=lambda p: p["w"].sum(-1)).estimate[:, 0], fit.estimate[:, 1:].sum(1))


def test_a_vectors_bounds_are_overridden_whole_or_by_element():
    def model(theta, R):
        return means(theta, R)

    vars(model).update(VECTOR)
    fit = infer(model, [0.0, 1.0, 2.0, 3.0], bounds={"w[2]": (3, 3), "w": (0, 7)})
    assert list(fit.bounds.values()) == [(-9, 9), (0, 7), (0, 7), (3, 3)]


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"w": ([0, 0], [1, 1, 1])}, "two lists of one length"),
        ({"w": (np.zeros((2, 2)), 1)}, "Flatten"),
        ({"w": ([0, 2], [1, 1])}, r"'w\[1\]'.*hold no number"),
        ({"w": ([0, 0], 1), "w[0]": (0, 1)}, "twice"),
    ],
)
def test_bad_vector_bounds_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        infer(means, [0.0, 0.0], bounds=bounds, n_draw=2)
