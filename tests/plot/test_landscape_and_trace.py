import numpy as np
import pytest
from diagnostics.models import COVARIANCE, DATA, DESIGN, Linear, least_loss, lever
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose
from plot.reading import labelled, remarks
from toys import Lifetimes

import torchflimo
from torchflimo import plot, quantiles

BEST = lever() @ DATA[0]
INFORMATION = DESIGN.T @ np.linalg.solve(COVARIANCE, DESIGN)


def test_the_curve_is_the_least_squares_parabola(fits):
    ax = plot.landscape(fits[0], "b", limits={"b": (0, 3)})
    b, loss = ax.lines[0].get_data()
    assert (b[0], b[-1]) == (0, 3)
    assert_allclose(loss, least_loss(DATA[0]) + INFORMATION[1, 1] * (b - BEST[1]) ** 2, rtol=1e-5)
    assert_allclose(labelled(ax, "estimate").get_xydata(), [[BEST[1], least_loss(DATA[0])]], 1e-5)


def test_contours_are_its_ellipses_with_the_axes_in_the_order_asked(fits):
    ax = plot.landscape(fits[0], ["b", "a"], n_points=201)
    (lines,) = [each for each in ax.collections if isinstance(each, ContourSet) and not each.filled]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")
    assert len(lines.levels) >= 3
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        gaps = path.vertices[:, ::-1] - BEST
        assert_allclose((gaps @ INFORMATION * gaps).sum(1), level, atol=0.01)  # the grid's error


def test_the_landscape_is_that_of_the_data_set_restart_and_context_asked(device):
    options = {"n_restarts": 2, "scheme": "independent", "distance": "euclidean", "device": device}
    fit = torchflimo.batch_infer(
        Linear(), DATA[[0, 2]], context={"noise": [1.0, 5.0]}, bounds={"a": (1, 1)}, **options
    )
    ax = plot.landscape(fit[1], restart=1)
    b, loss = ax.lines[0].get_data()
    expected = fit.loss[1, 1].item() + 30 * (b - fit.theta[1, 1, 1].item()) ** 2
    assert_allclose(loss, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="free parameters"):
        plot.landscape(fit[1], "a")


def test_exact_and_relaxed_landscapes_share_axes(device):
    ax, options = None, {"bounds": {"rate": (0.5, 20)}, "n_draw": 1, "n_sim": 4, "device": device}
    for relax in (False, True):

        def counts(theta, R, relax=relax):
            return quantiles.poisson(R, theta[..., None], relax=relax)

        fit = torchflimo.infer(counts, [6.0], **options)
        ax = plot.landscape(fit, label=f"relax={relax}", ax=ax)
    exact, relaxed = labelled(ax, "relax=False"), labelled(ax, "relax=True")
    assert_allclose(exact.get_xdata(), relaxed.get_xdata())
    assert exact.get_linestyle() != relaxed.get_linestyle()
    assert (
        (np.diff(exact.get_ydata()) == 0).mean() > 0.5 > (np.diff(relaxed.get_ydata()) == 0).mean()
    )
    assert [text.get_text() for text in ax.get_legend().texts].count("estimate") == 1


def test_a_landscape_without_a_loss_says_so(fits):
    assert remarks(plot.landscape(fits[1], "a")) == ["the loss is not finite at 301 of 301 points"]


def test_traces_run_from_the_start_to_the_estimate(device):
    data = torchflimo.simulate(Lifetimes(), [2.0, 1.5], device=device)[0]
    fit = torchflimo.infer(Lifetimes(), data, init=[5.0, 3.0], n_starts=1, trace=True, refine=False)
    loss, scale, shape = (ax.lines[0].get_ydata() for ax in plot.trace(fit))
    assert_allclose([scale[0], shape[0]], [5, 3])
    assert_allclose([scale[-1], shape[-1], loss[-1]], [*fit.estimate.tolist(), fit.loss.item()])


def test_of_many_traces_the_failures_are_shown_and_counted(device):
    data = torchflimo.simulate(Lifetimes(), [2.0, 1.5], 60, device=device)
    options = {"init": [50.0, 10.0], "n_starts": 1, "max_iter": 2, "distance": "euclidean"}
    with pytest.warns(UserWarning, match="60 of 60"):
        fit = torchflimo.batch_infer(Lifetimes(), data, trace=True, n_sim=2, **options)
    ax = plot.trace(fit, "scale")[0]
    assert [line.get_linestyle() for line in ax.lines] == ["--"] * 50
    assert remarks(ax) == ["60 of 60 failed", "50 of 60 are shown"]
