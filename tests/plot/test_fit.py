import numpy as np
import pytest
from diagnostics.models import DATA, DESIGN, SPREAD, lever
from numpy.testing import assert_allclose
from plot.reading import labelled, remarks
from scipy import stats
from torchflimo.simulators import WrightFisher
from toys import Location

import torchflimo
from torchflimo import plot

MEAN = DESIGN @ lever() @ DATA[0]
# Four standard errors from 400 simulations, in standard deviations: a median, and a 10% point.
MEDIAN_SLACK, END_SLACK = 4 * 1.26 / 20, 4 * 1.71 / 20


def test_a_series_lies_over_its_normal_band_in_the_order_of_x(fits):
    ax = plot.fit(fits[0], x=[4, 3, 2, 1, 0], level=0.8)
    assert_allclose(labelled(ax, "data").get_ydata(), DATA[0, ::-1])
    median = labelled(ax, "their median").get_ydata()[::-1]
    assert_allclose((median - MEAN) / SPREAD, 0, atol=MEDIAN_SLACK)
    x, y = labelled(ax, "80% of simulations").get_paths()[0].vertices.T
    for end, score in ((np.min, -1.28), (np.max, 1.28)):
        edge = np.array([end(y[x == place]) for place in (4, 3, 2, 1, 0)])
        assert_allclose((edge - MEAN) / SPREAD, score, atol=END_SLACK)


def test_a_sample_is_a_histogram_that_counts_what_it_hides(device):
    y = np.append(np.random.default_rng(0).standard_normal(199), 40.0)
    ax = plot.fit(torchflimo.infer(Location(200), y, scheme="antithetic", device=device))
    median, edges, _ = labelled(ax, "their median").get_data()
    assert_allclose(labelled(ax, "data").get_ydata(), np.histogram(y, edges)[0])
    expected = 200 * np.diff(stats.norm.cdf(edges, y.mean()))
    assert (abs(median - expected) < 1 + MEDIAN_SLACK * expected**0.5).all()  # counts are whole
    assert remarks(ax) == ["1 of 200 values lie off the axis"]


def test_counts_become_frequencies_at_the_models_times(device):
    counts, sizes = [10, 14, 0, 27], [50, 40, 0, 60]
    model = WrightFisher(1000, [0, 10, 20, 35])
    ax = plot.fit(torchflimo.infer(model, counts, context={"sizes": sizes}, device=device))
    assert_allclose(labelled(ax, "data").get_xydata(), [[0, 0.2], [10, 0.35], [35, 0.45]])
    assert labelled(ax, "their median").get_xdata().tolist() == [0, 10, 35]


def test_summaries_are_standardised(fits):
    shown = labelled(plot.fit(fits[0], "summaries"), "data").get_ydata()
    assert_allclose(shown, (DATA[0] - MEAN) / SPREAD, atol=MEDIAN_SLACK, rtol=4 / 800**0.5)


def test_draws_are_simulated_by_their_weights(draws):
    mean = DESIGN @ (draws.weights @ draws.theta).cpu().numpy()
    spread = (SPREAD**2 + (draws.theta.cpu().numpy() @ DESIGN.T).var(0)) ** 0.5
    median = labelled(plot.fit(draws), "their median").get_ydata()
    assert_allclose((median - mean) / spread, 0, atol=MEDIAN_SLACK)


@pytest.mark.parametrize("kind", [None, "sample", "summaries"])
def test_a_failed_fit_shows_no_simulations_and_says_why(fits, kind):
    ax = plot.fit(fits[1], kind)
    assert "their median" not in ax.get_legend_handles_labels()[1]
    assert remarks(ax) == ["no fit: invalid data"]
