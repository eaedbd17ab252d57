"""What holds for each diagnostic of a fit: batches, failures, fixed parameters and saved files."""

import numpy as np
import pandas
import pytest
import torch
from torchflimo.simulators import WrightFisher
from toys import Lifetimes

import torchflimo
from torchflimo import diagnostics
from torchflimo._results import _source


def compare_with_itself(fit):
    return diagnostics.compare({"one": fit, "other": fit})


MEASURED = {  # a column that every data set with an estimate has
    diagnostics.misfit: "statistic",
    diagnostics.identifiability: "stderr",
    diagnostics.sensitivity: "scale",
    diagnostics.simulation_error: "widening",
    diagnostics.predictive_check: "pvalue",
    diagnostics.jackknife: "jackknife_stderr",
    compare_with_itself: "loss",
}
each = pytest.mark.parametrize("diagnostic", MEASURED, ids=lambda function: function.__name__)
OPTIONS = {"n_sim": 16, "n_cov": 200, "init": [2.0, 1.5]}


@pytest.fixture(scope="module")
def data(device):
    return torchflimo.simulate(Lifetimes(20), [2.0, 1.5], 3, device=device)


@pytest.fixture(scope="module")
def sound(data):
    return torchflimo.batch_infer(Lifetimes(20), data, **OPTIONS)


@pytest.fixture(scope="module")
def holed(data):
    data = data.clone()
    data[1] = torch.nan
    with pytest.warns(UserWarning, match="invalid_data"):
        return torchflimo.batch_infer(Lifetimes(20), data, **OPTIONS)


def assert_same(left, right):
    pandas.testing.assert_frame_equal(left, right, rtol=1e-5, atol=1e-7)


@each
def test_a_failed_data_set_is_missing_and_harms_no_other(diagnostic, sound, holed):
    table = diagnostic(holed)
    assert table.index.names[0] == "dataset"
    assert table.loc[1, MEASURED[diagnostic]].isna().all()
    assert table.loc[[0, 2], MEASURED[diagnostic]].notna().all()
    assert_same(table.loc[[0, 2]], diagnostic(sound).loc[[0, 2]])
    assert diagnostic(holed[1])[MEASURED[diagnostic]].isna().all()


@each
def test_one_data_set_alone_or_in_a_chunk_of_its_own_agrees(diagnostic, sound, monkeypatch):
    table = diagnostic(sound)
    assert_same(diagnostic(sound[2]), table.loc[2])
    copies = 1000 if diagnostic is diagnostics.predictive_check else 1
    monkeypatch.setattr(_source, "_NUMBERS_AT_ONCE", 20 * copies)
    assert_same(diagnostic(sound), table)


@each
def test_skipped_uncertainty_is_made_up_for(diagnostic, data):
    quick = torchflimo.batch_infer(Lifetimes(20), data, uncertainty=False, **OPTIONS)
    linear = torchflimo.batch_infer(Lifetimes(20), data, refine=False, **OPTIONS)
    assert_same(diagnostic(quick), diagnostic(linear))


@each
def test_a_fixed_parameter_is_left_out_in_float32(diagnostic, data):
    options = {"bounds": {"shape": (1.5, 1.5)}, "dtype": torch.float32, "n_restarts": 2}
    table = diagnostic(torchflimo.infer(Lifetimes(20), data[0], **options, **OPTIONS))
    assert "shape" not in [*table.index, *table.columns]
    assert np.isfinite(table[MEASURED[diagnostic]]).all()


@each
def test_a_loaded_fit_serves_only_where_nothing_is_simulated(diagnostic, sound, tmp_path):
    sound.save(tmp_path / "fit.flimo")
    loaded = torchflimo.load(tmp_path / "fit.flimo")
    if diagnostic is diagnostics.simulation_error:
        assert_same(diagnostic(loaded), diagnostic(sound))
    else:
        with pytest.raises(ValueError, match="saved or pickled result does not keep"):
            diagnostic(loaded)


@each
def test_anything_but_a_result_is_refused(diagnostic, sound):
    with pytest.raises(TypeError, match="takes the result of infer.*not a Tensor"):
        diagnostic(sound.estimate)


def test_a_series_with_derived_context_and_a_missing_sample(device):
    counts, sizes = [10, 14, 0, 27, 33], [50, 50, 0, 50, 50]
    model = WrightFisher(1000, [0, 10, 20, 30, 40])
    fit = torchflimo.infer(model, counts, context={"sizes": sizes}, device=device)
    assert diagnostics.identifiability(fit)["identified"].all()
    assert diagnostics.predictive_check(fit, n_replicates=200)["pvalue"].min() > 0.01
    assert diagnostics.misfit(fit)["pvalue"].isna().all()  # two summaries, two parameters
    with pytest.raises(ValueError, match="exchangeable"):
        diagnostics.jackknife(fit)
