"""Each plot is labelled, readable without colour, and keeps to the axes it is given."""

from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import torchflimo
from torchflimo import plot

LOCI = {"chromosome": list("aabb"), "pvalue": [0.5, 1e-9, 0.1, 0], "qvalue": [1, 0, 1, 0]}
PLOTS = {  # the number of panels, or None for one `ax`
    "coverage": (None, lambda r, **given: plot.coverage(r.study, **given)),
    "estimates": (2, lambda r, **given: plot.estimates(r.fits, truth=[0, 2], **given)),
    "fit": (None, lambda r, **given: plot.fit(r.fits[0], **given)),
    "landscape": (None, lambda r, **given: plot.landscape(r.fits[0], **given)),
    "manhattan": (None, lambda r, **given: plot.manhattan(LOCI, **given)),
    "marginals": (2, lambda r, **given: plot.marginals(r.draws, truth=[0, 2], **given)),
    "pairs": (4, lambda r, **given: plot.pairs(r.draws, truth=[0, 2], **given)),
    "population": (2, lambda r, **given: plot.population(r.population, **given)),
    "recovery": (2, lambda r, **given: plot.recovery(r.study, **given)),
    "trace": (3, lambda r, **given: plot.trace(r.fits, **given)),
}


@pytest.fixture(scope="module")
def population(device):
    model = torchflimo.simulators.Normal(10)
    data = torchflimo.simulate(model, {"mu": np.linspace(-1, 1, 8), "sigma": 1.0})
    return torchflimo.infer_population(model, data, device=device)


@pytest.fixture
def results(fits, draws, study, population):
    return SimpleNamespace(fits=fits, draws=draws, study=study, population=population)


def form(artist):
    """How an artist looks, colour apart."""
    if isinstance(artist, Line2D):
        return artist.get_linestyle(), artist.get_marker()
    if isinstance(artist, PathCollection):
        return artist.get_paths()[0].vertices.tobytes()
    return type(artist), str(artist.get_linestyle())


@pytest.mark.parametrize("name", plot.__all__)
def test_a_plot_is_labelled_needs_no_colour_and_leaves_the_style_alone(name, results):
    style = dict(matplotlib.rcParams)
    axes = np.atleast_2d(PLOTS[name][1](results))
    figure = axes[0, 0].figure
    figure.draw_without_rendering()
    assert dict(matplotlib.rcParams) == style
    assert pyplot.get_fignums() == [figure.number]
    assert all(ax.get_xlabel() for ax in axes[-1])
    assert all(ax.get_ylabel() for ax in axes[:, 0])
    assert any(ax.get_legend() for ax in axes.flat)
    for ax in axes.flat:
        artists, labels = ax.get_legend_handles_labels()
        assert len({form(artist) for artist in artists}) >= len(set(labels))


@pytest.mark.parametrize("name", plot.__all__)
def test_a_plot_draws_on_the_axes_given_and_opens_no_figure(name, results):
    count, draw = PLOTS[name]
    given = Figure().subplots(count or 1)
    returned = draw(results, **{"axes" if count else "ax": given})
    assert list(np.ravel(returned)) == list(np.ravel(given))
    assert np.ravel(given)[-1].has_data()
    assert not pyplot.get_fignums()


def test_loaded_results_serve_where_nothing_is_simulated(fits, draws, tmp_path):
    fits.save(tmp_path / "fits")
    draws.save(tmp_path / "draws")
    fits, draws = torchflimo.load(tmp_path / "fits"), torchflimo.load(tmp_path / "draws")
    for axes in (plot.estimates(fits), plot.trace(fits), plot.marginals(draws)):
        assert all(ax.has_data() for ax in axes)
    for draw in (plot.fit, plot.landscape):
        with pytest.raises(ValueError, match="saved or pickled result does not keep"):
            draw(fits[0])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda r: plot.fit(r.fits), ValueError, r"one data set.*result\[0\]"),
        (lambda r: plot.fit(r.fits[0], "pie"), ValueError, "no kind 'pie'"),
        (lambda r: plot.fit(r.fits[0], "frequencies"), ValueError, "context 'sizes'"),
        (lambda r: plot.fit(r.fits[0], x=[1, 2]), ValueError, "5 observations"),
        (lambda r: plot.marginals(r.fits), TypeError, "result of sample"),
        (lambda r: plot.marginals(r.draws, "z"), ValueError, "the parameters are"),
        (lambda r: plot.pairs(r.draws, axes=Figure().subplots(2)), ValueError, "4 panels"),
        (lambda r: plot.estimates(r.fits, labels=["x"]), ValueError, "1 labels for 3"),
        (lambda r: plot.landscape(r.fits[0], limits={"a": (2, 1)}), ValueError, "limits of 'a'"),
        (lambda r: plot.landscape(r.fits[0], restart=1), ValueError, "below n_restarts"),
        (lambda r: plot.trace(r.study.result), ValueError, "trace=True"),
        (lambda r: plot.coverage(r.fits), TypeError, "diagnostics.recovery"),
        (lambda r: plot.manhattan({"p": [0.1]}), ValueError, "column 'pvalue'"),
        (lambda r: plot.manhattan({"pvalue": [7.0]}), ValueError, "without the logarithm"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(call, error, message, results):
    with pytest.raises(error, match=message):
        call(results)
    assert not pyplot.get_fignums()
