from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import false_discovery_control
from torchflimo.simulators import genome_scan

DESIGN = "--ne 1000 --times 0,10,20,30 --sizes 100"


def test_the_moths_give_the_same_s_from_both_files(run, public_data):
    from_csv, from_wfabc = (
        run("fit wright-fisher --ne 1000 --out -", public_data / "wright_fisher" / name).table
        for name in ("moth_medionigra.csv", "moth_wfabc.txt")
    )
    pd.testing.assert_frame_equal(from_csv, from_wfabc, check_exact=True)
    assert -0.217 < from_csv.s[0] < 0.003  # the exact likelihood's interval


def test_the_real_sync_file_scans_to_a_table_and_a_plot(run, public_data):
    path = public_data / "wright_fisher/clear_F37.sync"
    outcome = run("scan --out scan.csv --plot scan.png", path)
    assert (outcome.status, outcome.out) == (0, "")
    assert "(estimated)" in outcome.err
    table = pd.read_csv("scan.csv")
    assert_array_equal(table.position, np.loadtxt(path, usecols=1))
    assert f"multi-allelic: {table.multiallelic.sum()}" in outcome.err
    assert table.s.notna().mean() > 0.99
    assert_allclose(table.qvalue, false_discovery_control(table.pvalue))
    assert Path("scan.png").read_bytes().startswith(b"\x89PNG")


def test_simulated_replicates_are_read_back(run):
    run(f"simulate wright-fisher s=0.2 x0=0.2 {DESIGN} --set n_replicates=2 --out loci.csv")
    assert len(pd.read_csv("loci.csv")) == 8
    row = run("fit wright-fisher loci.csv --ne 1000 --out -").table.iloc[0]
    assert abs(row.s - 0.2) < 4 * row.s_stderr < 0.2


def test_fit_and_scan_agree_on_a_sync_file(run):
    Path("a.sync").write_text(
        "X\t5\tA\t90:0:0:10:0:0\t20:0:0:80:0:0\n"
        "X\t6\tA\t50:0:0:0:0:0\t60:0:0:0:0:0\n"
        "Y\t7\tC\t0:40:60:1:0:0\t0:41:60:0:0:0\n"
    )
    options = "a.sync --times 0,20 --ne 1000 --out -"
    outcome = run(f"scan {options}")
    scan, fit = outcome.table, run(f"fit wright-fisher {options}").table
    assert scan.status.tolist() == ["converged", "monomorphic", "converged"]
    assert "monomorphic: 1" in outcome.err
    assert "multi-allelic: 1" in outcome.err
    assert scan.pvalue[0] < 1e-6 < 0.5 < scan.pvalue[2]
    for table in scan, fit:
        assert table.dataset.tolist() == ["X:5", "X:6", "Y:7"]
        assert table.allele.tolist() == ["G", "N", "T"]
        assert table.s.isna().tolist() == [False, True, False]
    assert (abs(scan.s - fit.s) < fit.s_stderr)[[0, 2]].all()


def test_fit_and_scan_estimate_the_same_ne(run):
    run(f"simulate wright-fisher s=0 x0=0.4 {DESIGN} --n-datasets 200 --out loci.csv")
    ne = run("scan loci.csv").err.partition("ne = ")[2].split()[0]
    assert 500 < float(ne.replace(",", "")) < 2000
    assert f"Estimated ne = {ne} " in run("check wright-fisher loci.csv").err


def test_lactase_persistence_is_found_in_the_ancient_britons(run, public_data):
    pytest.importorskip("cyvcf2")
    folder = public_data / "wright_fisher"
    lines = (folder / "britain_chr2.vcf").read_text().splitlines(keepends=True)
    Path("lct.vcf").write_text("".join(x for x in lines if x[0] == "#" or "\trs4988235\t" in x))
    options = "--time MeanYBP --generation-time 28 --ne 10000 --samples"
    outcome = run(f"scan lct.vcf {options}", folder / "britain_samples.tsv")
    row = outcome.table.iloc[0]
    assert (row.dataset, row.position, row.allele) == ("rs4988235", 136608646, "A")
    assert abs(row.s - 0.080) < row.s_stderr < 0.02  # the exact estimate, whose error is 0.012
    assert "genotypes (GT) of 520 samples; years before present from column" in outcome.err


def test_a_fit_counts_a_shared_founder_once(run):
    header, founder = "generation,replicate,count,n\n", "0,{},300,1000\n"
    later = "".join(f"20,{r},{count},1000\n" for r, count in enumerate([410, 380, 450, 395, 430]))
    Path("each.csv").write_text(header + "".join(map(founder.format, range(5))) + later)
    Path("once.csv").write_text(header + founder.format(0) + later)
    each = run("fit wright-fisher each.csv --ne 5000 --out -")
    once = run("fit wright-fisher once.csv --ne 5000 --out - --set start=shared")
    assert "share one founder" in each.err
    pd.testing.assert_frame_equal(each.table, once.table)


def test_the_options_for_pools_reach_the_scan(run):
    Path("a.sync").write_text(
        "chr pos ref T0_R1 T20_R1 T20_R2\n"
        "X 1 A 150:50:0:0:0:0 100:100:0:0:0:0 90:110:0:0:0:0\n"
        "X 2 A 199:1:0:0:0:0 200:0:0:0:0:0 198:2:0:0:0:0\n"
        "X 3 A 900:900:0:0:0:0 100:100:0:0:0:0 90:110:0:0:0:0\n"
    )
    as_reads = run("scan a.sync --ne 500")
    assert "--pool-size N" in as_reads.err
    assert as_reads.table.status.tolist() == ["converged", "filtered", "converged"]
    assert "--shared-founder makes" in as_reads.err
    pooled = run("scan a.sync --ne 500 --pool-size 60 --shared-founder --max-depth 1000")
    assert pooled.table.status.tolist() == ["converged", "filtered", "filtered"]
    assert "--min-count 1 keeps them" in pooled.err
    counts = [[[50, 100], [np.nan, 110]]]
    expected = genome_scan(counts, 200, [0, 20], ne=500, pool_size=60, shared_founder=True)
    assert_allclose(pooled.table.z[:1], expected.z)


def test_samples_without_reads_do_not_make_a_neutral_locus_significant(run):
    pytest.importorskip("cyvcf2")
    names, calls = [f"s{at}" for at in range(60)], ["0/0:0"] * 22 + ["0/1:15"] * 38
    header = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT " + " ".join(names)
    site = "1 9 . C T . . . GT:DP " + " ".join(calls)
    Path("a.vcf").write_text(f"{header}\n{site}\n".replace(" ", "\t"))
    ages = "".join(f"{name},{at // 30 * 15}\n" for at, name in enumerate(names))
    Path("ages.csv").write_text("sample,generation\n" + ages)
    command = "scan a.vcf --samples ages.csv --ne 5000"
    outcome = run(command)
    assert outcome.table.pvalue[0] > 0.9
    assert "22 genotypes without reads" in outcome.err
    assert run(f"{command} --empty-calls keep").table.pvalue[0] < 0.001
