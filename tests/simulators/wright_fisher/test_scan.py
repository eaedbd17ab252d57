import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from references import wright_fisher as exact
from scipy import stats
from torchflimo.simulators import WrightFisher, genome_scan

import torchflimo
from torchflimo import Status

TIMES = range(0, 46, 5)


def draw(s, shape, ne=1000, size=300):
    sizes = np.full((*shape, len(TIMES)), size)
    return exact.simulate(np.random.default_rng(0), s, 0.2, ne, TIMES, sizes)


@pytest.fixture(scope="module")
def genome(device):
    """True s, counts and scan of 10,000 loci, 1% of them selected."""
    s = 0.2 * (np.arange(10_000) % 100 == 7)
    counts = draw(s, s.shape)
    return s, counts, genome_scan(counts, 300, TIMES, device=device)


def test_neutral_loci_are_rejected_at_the_level_and_selected_ones_rank_first(genome):
    s, _, scan = genome
    assert 0.03 <= (scan.pvalue[s == 0] < 0.05).mean() <= 0.07
    assert stats.binomtest(int((scan.pvalue[s == 0] < 0.001).sum()), 9900, 0.001).pvalue > 1e-3
    assert (s[np.argsort(scan.pvalue)[:100]] > 0).sum() >= 90
    assert (scan.z[s > 0] > 0).all()


def test_intervals_cover(genome):
    s, _, scan = genome
    lower, upper = scan.interval().T
    assert 0.92 <= ((lower <= s) & (s <= upper)).mean() <= 0.98


def test_qvalues_follow_benjamini_and_hochberg(genome):
    scan = genome[2]
    descending = np.argsort(-scan.pvalue)
    expected = np.minimum.accumulate(scan.pvalue[descending] * 10_000 / np.arange(10_000, 0, -1))
    assert_allclose(scan.qvalue[descending], expected)


def test_the_scan_agrees_with_a_full_fit(genome, device):
    _, counts, scan = genome
    context = {"sizes": np.full_like(counts[:50], 300)}
    model = WrightFisher(scan.ne, TIMES)
    fit = torchflimo.batch_infer(model, counts[:50], context=context, device=device)
    assert (abs(scan.s[:50] - fit.estimate[:, 0].cpu().numpy()) < 0.5 * scan.stderr[:50]).all()
    ratios = scan.stderr[:50] / fit.stderr[:, 0].cpu().numpy()
    # All loci share the 512 simulations behind the fit's standard errors.
    assert_allclose(np.median(ratios), 1, atol=4 / math.sqrt(2 * 512))


def test_ne_is_estimated_in_spite_of_selected_loci(genome):
    scan = genome[2]
    assert scan.ne_estimated
    # A squared change has relative deviation sqrt(2), and drift makes up 87% of it.
    assert_allclose(scan.ne, 1000, rtol=4 * math.sqrt(2 / 9900) / 0.87)


def test_ne_is_estimated_from_replicates_with_missing_samples():
    counts = draw(0, (1000, 2), ne=300, size=100)
    counts[::2, 0, -3:] = counts[::3, 1, 0] = math.nan
    assert_allclose(genome_scan(counts, 100, TIMES).ne, 300, rtol=4 * math.sqrt(2 / 2000) / 0.8)


def test_loci_that_say_nothing_are_counted_and_left_out_of_the_tests(device):
    counts = [[0, 0, 0], [10, 25, 40], [50, 50, 50], [math.nan, 20, math.nan], [20, 18, 21]]
    scan = genome_scan(counts, 50, [0, 5, 10], ne=500, device=device)
    rest = genome_scan([counts[1], counts[4]], 50, [0, 5, 10], ne=500, device=device)
    table = scan.to_frame()
    statuses = ["monomorphic", "converged", "monomorphic", "invalid_data", "converged"]
    assert table.status.tolist() == statuses
    assert table.drop(columns="status").iloc[[0, 2, 3]].isna().all(axis=None)
    assert_array_equal(scan.qvalue[[1, 4]], rest.qvalue)
    for line in ("ne = 500 (given)", "tested: 2", "monomorphic: 2", "sampled only once: 1"):
        assert line in str(scan)


def test_a_genome_without_variation_gives_an_empty_result():
    scan = genome_scan(np.zeros((3, 2)), 50, [0, 5], ne=100)
    assert (scan.status == Status.INVALID_DATA).all()
    assert np.isnan(scan.qvalue).all()


def test_counting_the_other_allele_turns_the_test_round():
    counts = draw(0.05, (20,))
    one, other = (genome_scan(each, 300, TIMES, ne=1000) for each in (counts, 300 - counts))
    assert_allclose(one.z, -other.z, atol=1e-6)
    assert (abs(np.log1p(one.s) + np.log1p(other.s)) < 0.3 * one.stderr).all()


def test_chunks_and_a_resumed_checkpoint_change_nothing(tmp_path):
    counts = draw(0.05, (12,), ne=100, size=30)
    whole = genome_scan(counts, 30, TIMES, ne=100)
    for _ in range(2):
        parts = genome_scan(counts, 30, TIMES, ne=100, chunk_size=5, checkpoint=tmp_path)
        assert_allclose(parts.s, whole.s, atol=1e-6)


def test_bounds_hold_for_estimates_and_intervals():
    scan = genome_scan(draw(0.3, (5,)), 300, TIMES, ne=1000, bounds={"s": (-0.1, 0.1)})
    assert (scan.status == Status.AT_BOUND).all()
    assert_allclose([scan.s, scan.interval()[:, 1]], 0.1)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ([[5, 9]] * 3, {}, "at least 50 polymorphic loci"),
        ([[5, 5]] * 60, {}, "ne cannot be estimated"),
        ([5, 9], {"ne": 100}, r"shape \(D, 2\)"),
        ([[5, 9], [5, 90]], {"ne": 100}, "Sample 1 of data set 1 has count 90"),
        ([[5, 9]], {"ne": 100, "sizes": [50] * 3}, "shape of the counts"),
        ([[5, 9]], {"ne": 100, "init": [0, 0.5]}, "takes no init"),
    ],
)
def test_bad_input_is_refused(counts, options, message):
    with pytest.raises(ValueError, match=message):
        genome_scan(counts, times=[0, 5], **{"sizes": 50} | options)
