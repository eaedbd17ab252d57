import numpy as np
import pytest
from diagnostics.models import COVARIANCE, DATA, DESIGN, Linear, lever
from numpy.testing import assert_allclose
from toys import Location, with_means

import torchflimo
from torchflimo import diagnostics

STDERR = np.diag(lever() @ COVARIANCE @ lever().T) ** 0.5


def test_a_study_finds_the_known_error_and_coverage(device):
    n = 1000
    table = diagnostics.recovery(Linear(), {"a": 1, "b": 2}, n, device=device).to_frame(0.8)
    assert (abs(table["bias"]) < 4 * STDERR / n**0.5).all()
    assert_allclose(table["rmse"], STDERR, rtol=4 / (2 * n) ** 0.5)
    assert_allclose(table["bias_stderr"], STDERR / n**0.5, rtol=4 / (2 * n) ** 0.5)
    assert_allclose(table["width"], 2 * 1.281552 * STDERR, rtol=1e-5)
    assert_allclose(table["coverage"], 0.8, atol=4 * (0.16 / n) ** 0.5)


def test_failures_are_counted_apart(batch):
    estimates = DATA[[0, 2]] @ lever().T
    truth = estimates[0] + [1, 3] * STDERR
    study = diagnostics.Recovery(batch, truth)
    table = study.to_frame()
    assert table["failed"].tolist() == [1, 1]
    assert_allclose(table["bias"], (estimates - truth).mean(0), rtol=1e-5)
    assert_allclose(table["coverage"], (abs(estimates - truth) < 1.96 * STDERR).mean(0))
    assert "1 of 3 inferences failed with invalid_data" in repr(study)
    assert f"Doubtful fits: {int(study.result.doubtful.sum())}." in repr(study)


def test_context_sets_the_count_and_reaches_simulation_and_fit(device):
    noise, fixed = np.full(300, 1e-3), {"b": (2, 2)}
    study = diagnostics.recovery(
        Linear(), {"a": 1}, context={"noise": noise}, bounds=fixed, device=device
    )
    table, only_a = study.to_frame(), lever(DESIGN[:, :1])
    stderr = 1e-3 * (only_a @ COVARIANCE @ only_a.T).item() ** 0.5
    assert table.index.tolist() == ["a"]
    assert study.truth.tolist() == [[1, 2]] * 300
    assert_allclose(table["rmse"], stderr, rtol=4 / 600**0.5)
    assert_allclose(table["width"], 2 * 1.959964 * stderr, rtol=1e-5)


def test_a_truth_for_each_data_set_and_no_intervals(device):
    truth = np.linspace(-50, 50, 20)[:, None]
    table = diagnostics.recovery(Location(), truth, uncertainty=False, device=device).to_frame()
    assert table.loc["mean", "rmse"] < 1  # 0.58, give or take 0.09
    assert table[["width", "coverage"]].isna().all(axis=None)


def test_draws_and_loaded_results_can_be_judged(device, tmp_path):
    torchflimo.batch_sample(Location(), with_means(0, 10), 200, device=device).save(tmp_path / "d")
    study = diagnostics.Recovery(torchflimo.load(tmp_path / "d"), [0.0])
    assert study.coverage().tolist() == [0.5]
    assert_allclose(study.estimate[:, 0], [0, 10], atol=4 * 1.26 / 600**0.5)


@pytest.mark.parametrize(
    ("truth", "message"), [(np.zeros((2, 2)), "2 rows"), ({"a": 1}, "a number for each")]
)
def test_an_incomplete_truth_is_refused(batch, truth, message):
    with pytest.raises(ValueError, match=message):
        diagnostics.Recovery(batch, truth)
