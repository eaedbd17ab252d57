"""Plots of draws, of many estimates, of recovery studies and of scans."""

import numpy as np
import pandas
import pytest
from diagnostics.models import DATA, Linear
from numpy.testing import assert_allclose
from plot.reading import labelled, remarks

import torchflimo
from torchflimo import plot


def test_a_marginal_holds_the_weights_and_shades_the_interval(draws):
    (ax,) = plot.marginals(draws, "a", truth={"a": 0.5}, level=0.995, label="mine")
    density, edges, _ = labelled(ax, "mine").get_data()
    a, weights = draws.theta[:, 0].cpu().numpy(), draws.weights.cpu().numpy()
    below = [weights[a <= edge].sum() - weights[a < edges[0]].sum() for edge in edges[1:]]
    assert_allclose(np.cumsum(density * np.diff(edges)), below)
    shaded = labelled(ax, "99.5% interval").get_data().edges
    assert_allclose(shaded[[0, -1]], draws.interval(0.995)[0].cpu())
    assert labelled(ax, "truth").get_xdata() == [0.5, 0.5]
    assert remarks(ax) == [f"mine: 1,000 draws, effective size {float(draws.ess):.0f}"]


def test_a_second_marginal_takes_another_line_style(draws):
    (ax,) = plot.marginals(draws, "b", label="2", axes=plot.marginals(draws, "b", label="1"))
    assert labelled(ax, "1").get_linestyle() != labelled(ax, "2").get_linestyle()


def test_a_pairs_points_have_their_weights_as_areas(draws):
    axes = plot.pairs(draws, ["b", "a"])
    points = axes[1, 0].collections[0]
    assert axes[1, 0].get_xlim() == plot.pairs(draws)[1, 0].get_ylim()
    counted = draws.weights > 0
    assert_allclose(points.get_offsets(), draws.theta[counted].flip(1).cpu())
    assert_allclose(points.get_sizes() / points.get_sizes().sum(), draws.weights[counted].cpu())


def test_draws_that_all_failed_are_counted(device):
    with pytest.warns(UserWarning, match="Every draw failed"):
        draws = torchflimo.sample(Linear(), DATA[1], 10, device=device)
    assert remarks(plot.marginals(draws)[0]) == ["10 draws, 10 failed"]
    assert "10 failed" in plot.pairs(draws)[0, 1].get_legend().get_title().get_text()


def test_few_estimates_are_named_intervals(fits):
    (ax,) = plot.estimates(fits, "b", labels=["x", "$y^$", "z"], level=0.5)
    ax.figure.draw_without_rendering()  # a name is not read as mathematics
    segments = np.array(labelled(ax, "50% interval").get_segments())
    assert_allclose(segments[..., 0], fits.interval(0.5)[[0, 2], 1].cpu())
    assert segments[:, 0, 1].tolist() == [0, 2]
    assert_allclose(ax.lines[0].get_xdata(), fits.estimate[:, 1].cpu())
    assert [(text.get_text(), text.get_position()[1]) for text in ax.texts] == [("failed", 1)]
    assert ax.get_yticklabels()[2].get_text() == "z"


def test_fixed_parameters_get_no_panel_and_lost_ones_are_marked(device):
    model, bounds = Linear(np.ones((5, 3))), {"b": (0, 0)}
    axes = plot.estimates(torchflimo.infer(model, DATA[0], bounds=bounds, device=device))
    assert [ax.get_xlabel() for ax in axes] == ["a", "c"]
    assert all(labelled(ax, "not identified").get_segments() for ax in axes)


def test_many_estimates_are_a_histogram(study, fits):
    counts, edges, _ = plot.estimates(study.result)[1].patches[0].get_data()
    assert_allclose(counts, np.histogram(study.estimate[:, 1].cpu(), edges)[0])
    assert counts.sum() == 100
    assert remarks(plot.estimates(fits, kind="histogram")[0]) == ["1 of 3 failed"]


def test_recovery_marks_the_intervals_that_miss(study):
    varied, constant = plot.recovery(study, level=0.8)
    points = np.stack([study.truth[:, 0].cpu(), study.estimate[:, 0].cpu()], 1)
    missed = abs(np.diff(points)[:, 0]) > 1.281552 * study.result.stderr[:, 0].cpu().numpy()
    assert_allclose(labelled(varied, "80% interval misses").get_xydata(), points[missed])
    assert_allclose(varied.lines[0].get_xydata(), points[~missed])
    assert labelled(constant, "truth").get_xdata() == [2, 2]


def test_coverage_is_drawn_less_its_level(study):
    levels, excess = labelled(plot.coverage(study), "b").get_data()
    scores = ((study.estimate - study.truth) / study.result.stderr)[:, 1].abs().cpu()
    needed = 100 * (scores / 2**0.5).erf().numpy()
    assert_allclose(levels + excess, [(needed <= level).sum() for level in levels])


def test_a_scan_lays_chromosomes_end_to_end_and_marks_discoveries():
    table = pandas.DataFrame(
        {
            "chromosome": ["X", "X", "2", "2", "2"],
            "position": [100, 300, 5, 105, 50],
            "pvalue": [0.1, 1e-8, 0.01, 1.0, np.nan],
            "qvalue": [0.2, 4e-8, 0.02, 1.0, np.nan],
        }
    )
    ax = plot.manhattan(table.set_index("chromosome"), fdr=0.01)
    first, second = (each.get_offsets() for each in ax.collections[:2])
    assert_allclose(first, [[0, 1]])
    assert_allclose(labelled(ax, "q ≤ 0.01: 1 of 4").get_offsets(), [[200, 8]])
    assert_allclose(second, [[203, 2], [303, 0]])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["X", "2"]
    assert remarks(ax) == ["1 of 5 loci have no test"]


def test_a_large_scan_is_thinned_but_keeps_its_peak():
    pvalue = np.random.default_rng(0).uniform(size=400_000)
    pvalue[1234] = 1e-30
    points = plot.manhattan({"pvalue": pvalue}).collections[0].get_offsets()
    assert len(points) < 100_000
    assert_allclose(points[points[:, 1].argmax()], [1234, 30])
