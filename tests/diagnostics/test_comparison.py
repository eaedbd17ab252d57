import numpy as np
import pytest
from diagnostics.models import COVARIANCE, DATA, DESIGN, Linear, least_loss
from numpy.testing import assert_allclose
from scipy import stats

import torchflimo
from torchflimo import diagnostics

Y = DATA[0]


def test_nested_models_get_akaikes_criterion(single, device):
    level = torchflimo.infer(Linear(), Y, bounds={"b": (0, 0)}, distance="euclidean", device=device)
    point = torchflimo.infer(Linear(), Y, bounds={"a": (0, 0), "b": (0, 0)}, device=device)
    table = diagnostics.compare({"point": point, "level": level, "line": single})
    losses = [Y @ np.linalg.solve(COVARIANCE, Y), least_loss(Y, DESIGN[:, :1]), least_loss(Y)]
    scores = np.add(losses, [0, 2, 4])
    assert table["n_parameters"].tolist() == [0, 1, 2]
    assert_allclose(table["loss"], losses, rtol=1e-5)
    assert_allclose(table["excess"], scores - scores.min(), rtol=1e-5)
    assert_allclose(table["pvalue"], stats.chi2.sf(losses, [5, 4, 3]), rtol=1e-3)


def test_a_vague_model_does_not_win_by_its_vagueness(single, device):
    vague = torchflimo.infer(Linear(DESIGN[:, :1], 1e4 * COVARIANCE), Y, device=device)
    table = diagnostics.compare({"vague": vague, "line": single})
    assert vague.loss < single.loss
    assert table["weights"].tolist() == [False, True]
    assert_allclose(table["loss"], [least_loss(Y, DESIGN[:, :1]), least_loss(Y)], rtol=1e-5)


def test_fits_of_other_data_or_summaries_are_refused(single, device):
    for data, summary in ((DATA[2], None), (Y, lambda y: y[..., :4]), (Y, lambda y: 2 * y)):
        other = torchflimo.infer(Linear(), data, summary=summary, device=device)
        with pytest.raises(ValueError, match="differ in their data or summaries"):
            diagnostics.compare({"one": single, "other": other})


def test_it_takes_a_dictionary_of_several_fits(single):
    for fits in ({"one": single}, [single, single]):
        with pytest.raises(ValueError, match="at least two fits"):
            diagnostics.compare(fits)
