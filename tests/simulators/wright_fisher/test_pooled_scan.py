"""Scans of pooled reads: the pool's size, read errors, filters, and a founder that is shared."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from references import wright_fisher as exact
from scipy import stats
from torchflimo.simulators import genome_scan

TIMES, NE = [0, 20, 40], 300


def genotypes(n_loci, n_replicates, size, s=0.0, times=TIMES, ne=NE):
    """Copies (n_loci, n_replicates, T) in replicates that start at one frequency."""
    rng = np.random.default_rng(0)
    sizes = np.full((n_loci, n_replicates, len(times)), size)
    return exact.simulate(rng, s, rng.uniform(0.1, 0.9, (n_loci, 1)), ne, times, sizes)


def assert_level(pvalues):
    assert stats.binomtest(int((pvalues < 0.05).sum()), len(pvalues), 0.05).pvalue > 1e-3


def test_pools_with_read_errors_invariant_sites_and_one_founder_are_calibrated(device):
    n_loci, n_invariant, pool, depth, error = 3000, 9000, 60, 200, 0.002
    x = np.concatenate([genotypes(n_loci, 3, pool) / pool, np.zeros((n_invariant, 3, 3))])
    reads = np.random.default_rng(1).binomial(depth, x + error * (1 - 2 * x))
    reads[:, :, 0] = reads[:, :1, 0]
    scan = genome_scan(reads, depth, TIMES, pool_size=pool, device=device)
    assert np.isnan(scan.pvalue[n_loci:]).all()
    assert (scan.filtered | scan.monomorphic).tolist() == [False] * n_loci + [True] * n_invariant
    assert_level(scan.pvalue[:n_loci])
    lower, upper = scan.interval()[:n_loci].T
    assert stats.binomtest(int(((lower > 0) | (upper < 0)).sum()), n_loci, 0.05).pvalue > 1e-3
    # A squared change has relative deviation sqrt(2), and drift makes up 74% of it.
    assert_allclose(scan.ne, NE, rtol=4 * math.sqrt(2 / n_loci) / 0.74)
    assert "share one founder" in str(scan)


def test_a_pool_is_the_sample_with_the_same_variance():
    """Of the frequency: 1/60 from the pool, and (1 - 1/60) / 177 from the reads, so 1/45."""
    reads = np.array([[59, 118, 118], [177, 118, 59]])
    pooled = genome_scan(reads, 177, TIMES, ne=NE, pool_size=60)
    direct = genome_scan(reads // 59 * 15, 45, TIMES, ne=NE)
    assert_allclose([pooled.s, pooled.stderr, pooled.z], [direct.s, direct.stderr, direct.z], 1e-6)


def test_a_rare_allele_in_a_small_pool_is_not_taken_for_frequencies():
    scan = genome_scan([[2, 3, 4]], 200, TIMES, ne=NE, pool_size=20, min_count=1)
    assert 0.05 < scan.pvalue[0] < 1


def test_unfiltered_reads_give_the_ne_of_their_true_alleles():
    alleles = genotypes(200, 3, 60)
    errors = np.random.default_rng(1).binomial(60, 0.002, (5000, 3, 3))
    scan = genome_scan(np.concatenate([alleles, errors]), 60, TIMES)
    assert scan.ne == genome_scan(alleles, 60, TIMES).ne
    assert "read errors" in str(scan)


def test_an_allele_that_rose_in_one_sample_is_no_read_error():
    reads = np.zeros((2, 5, 3))
    reads[0, 0, 2], reads[1] = 15, 1
    scan = genome_scan(reads, 200, TIMES, ne=NE, pool_size=500)
    assert scan.filtered.tolist() == [False, True]


def test_filters_on_count_and_depth():
    counts = [[10, 20, 30], [49, 48, 50], [10, 20, 30], [10, 2, 30], [1, 2, 30], [0, 0, 0]]
    sizes = [[50] * 3, [50] * 3, [50, 501, 50], [50, 9, 50], [9, 9, 50], [50] * 3]
    scan = genome_scan(counts, sizes, TIMES, ne=NE, min_count=4, min_depth=10, max_depth=500)
    statuses = ["converged", "filtered", "filtered", "converged", "filtered", "monomorphic"]
    assert scan.to_frame().status.tolist() == statuses
    assert "filtered by count or depth: 3" in str(scan)
    assert_allclose(scan.z[3], genome_scan([[10, math.nan, 30]], 50, TIMES, ne=NE).z)


def test_a_founder_serves_every_replicate_whether_it_is_listed_once_or_for_each():
    """With two times, replicates that lack a founder would say nothing."""
    s = 0.1 * (np.arange(1500) < 100)
    counts = genotypes(1500, 5, 200, s[:, None], [0, 30], ne=1000)
    counts[:, :, 0] = counts[:, :1, 0]
    for_each = genome_scan(counts, 200, [0, 30], ne=1000)
    counts[:, 1:, 0] = math.nan
    once = genome_scan(counts, 200, [0, 30], ne=1000, shared_founder=True)
    assert_array_equal(once.z, for_each.z)
    assert_level(once.pvalue[s == 0])
    errors = ((once.s - s) / once.stderr)[s > 0]
    assert abs(errors.mean()) < 4 / math.sqrt(len(errors))
    apart = genome_scan(counts[:100], 200, [0, 30], ne=1000)
    assert "shared_founder=True" in str(apart)
    assert (once.stderr[:100] < apart.stderr).mean() > 0.9


def test_founders_of_some_replicates_count_once_each():
    counts = genotypes(50, 4, 50)
    counts[:, [1, 3], 0] = counts[:, [0, 2], 0]
    scan = genome_scan(counts, 50, TIMES, ne=NE)
    counts[:, [1, 3], 0] = math.nan
    assert_array_equal(scan.z, genome_scan(counts, 50, TIMES, ne=NE).z)
    assert "repeat another replicate's: 2" in str(scan)


def test_samples_that_may_agree_by_chance_all_count():
    assert genome_scan([[[5, 9, 20], [5, 12, 15]]], 50, TIMES, ne=NE).notes == ()


@pytest.mark.parametrize(
    ("directions", "n_replicates", "times", "sign"),
    [
        ([1], 1, [0, 40], "one direction"),
        ([1, -1], 3, [0, 40], "replicates change alike"),
        ([1, -1], 1, TIMES, "keep moving"),
    ],
)
def test_a_warning_says_when_most_loci_look_selected(directions, n_replicates, times, sign):
    s = 0.06 * np.resize(directions, (300, 1))
    with pytest.warns(UserWarning, match=f"Most loci look selected: .*{sign}"):
        genome_scan(genotypes(300, n_replicates, 200, s, times, ne=1000), 200, times)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pool_size": 0}, "pool_size must be a number"),
        ({"pool_size": [60, 60]}, "broadcast"),
        ({"min_count": -1}, "min_count must be"),
        ({"min_depth": 50, "max_depth": 10}, "Swap them"),
        ({"shared_founder": "yes"}, "True, False or None"),
        ({"device": "abacus"}, "not a device"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        genome_scan([[5, 9, 20]], 50, TIMES, ne=NE, **options)
