import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from torchflimo.io import DataFileError, read_allele_counts

TABLE = "generation,count,n\n0,2,10\n5,7,12\n"
SYNC = "2L\t10\tA\t8:2:0:0:0:0\t5:7:0:0:0:0\n"
TIMES = {"times": [0, 5]}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("alleles") / "data.txt"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_allele_counts(path, **options)

    return read


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (TABLE, {}),
        ("Moths\nRows;2\n\nN ;Count;GENERATION;year\n12;7,0;5;1\n10;2;0;2\n", {}),
        ("week,count,sample size\n0,2,10\n5,7,12\n", {"time": "week"}),
        ("1 2 \n5,0,\n12,10,\n7,2,\n", {}),
        ("1\t2\r\n\r\n0 5\r\n10 12\r\n2 7".encode("utf-16"), {}),
        ('Moths,\n,\n"1 2"\n"0","5"\n"10","12"\n"2","7"\n', {}),
        (SYNC, TIMES),
        (SYNC.replace("10", "1e+05"), TIMES),
        (gzip.compress(SYNC.encode(), mtime=0), TIMES),
        (SYNC.replace("\t", ","), TIMES),
        ("#chr pos ref T0_R1 T5_R1\n" + SYNC, {}),
        ("chr\tpos\tref\tR1.F0\tR1.F5\n" + SYNC, {}),
        ("My run\n\nchr\tpos\tref\tbefore\tafter\n" + SYNC + "\n", TIMES),
    ],
)
def test_every_format_gives_the_same_counts(read, content, options):
    loci = read(content, **options)
    assert loci.times.tolist() == [0, 5]
    assert (loci.counts.tolist(), loci.sizes.tolist()) == ([[2, 7]], [[10, 12]])


@pytest.mark.parametrize(
    ("content", "options", "line", "cause"),
    [
        (TABLE + "9,13,12\n", {}, 4, "13 is above its sample size 12"),
        (TABLE + "9,0.4,12\n", {}, 4, "not a whole number"),
        (TABLE + "9,-1,12\n", {}, 4, "not a whole number"),
        (TABLE + "9,1,3e9\n", {}, 4, "not a whole number"),
        (TABLE + "9.5,1,12\n", {}, 4, "not a whole number"),
        (TABLE + "NA,1,12\n", {}, 4, "missing"),
        (TABLE + "0,1,12\n", {}, 4, "already given on line 2"),
        (TABLE + "Total,9,22\n", {}, 4, "summary"),
        (TABLE.replace("generation", "year"), {}, 1, "time=NAME"),
        ("0,2,10\n5,7,12\n", {}, None, "no column 'generation'"),
        ("generation,count,n\n0,2,10\n", {}, None, "one generation"),
        ("locus,pos,t,count,n\na,1,0,1,2\na,2,1,1,2\n", {}, 3, "another chromosome or position"),
        (TABLE, TIMES, None, "does not apply to a table"),
        ("2 2\n0,5\n10,12\n2,7\n", {}, 1, "announces 2 loci"),
        ("1 2\n0,5\n10,12\n2\n", {}, 4, "1 value"),
        ("1 2\n0,5\n2,7\n10,12\n", {}, 4, "above its sample size"),
        ("1 2\n0,0\n10,12\n2,7\n", {}, 2, "twice"),
        ("1 2\n0,5\n10,12\n2,0.7\n", {}, 4, "'0.7' is not a count"),
        ("1 2\n0;1.000\n10;12\n2;7\n", {}, 2, "'1.000' is not a whole generation"),
        (SYNC.replace("10", "5.000"), TIMES, 1, "position"),
        (SYNC, {}, None, "nothing gives the generations"),
        (SYNC, {"times": [0, 5, 9]}, None, "2 sample columns"),
        (SYNC, {"times": [0, 0]}, None, "both at generation 0"),
        (SYNC + SYNC[:-14], TIMES, 2, "4 fields"),
        (SYNC + SYNC[:-5], TIMES, 2, "not six counts"),
        (SYNC.replace("8:", "-8:") + SYNC, TIMES, 1, "not six counts"),
        ("2L\t9\tA\t1:2\t3:4\n" + SYNC, TIMES, 1, "not six counts"),
        (SYNC + SYNC.replace("10", "1.5"), TIMES, 2, "position"),
        (gzip.compress((SYNC * 50).encode(), mtime=0)[:-4], TIMES, None, "cut short"),
    ],
)
def test_a_wrong_file_is_refused_at_its_line(read, content, options, line, cause):
    with pytest.raises(DataFileError, match=cause) as caught:
        read(content, **options)
    assert caught.value.line == line


def test_a_missing_sample_has_size_zero(read):
    loci = read("chr,pos,generation,count,n\nX,7,0,NA,10\nX,7,5,1,4\nY,7,9,3,3\n")
    assert loci.names == ("X:7", "Y:7")
    assert (loci.chromosome.tolist(), loci.position.tolist()) == (["X", "Y"], [7, 7])
    assert loci.sizes.tolist() == [[0, 4, 0], [0, 0, 3]]
    assert loci.monomorphic.tolist() == [False, True]
    assert "Left out 1 sample with a missing count or size, from line 2." in loci.notes


def test_sync_counts_the_base_that_starts_rarer(read):
    loci = read(
        "a\t1\tN\t0:0:9:1:5:5\t0:0:0:30:0:0\n"  # G starts rare, and is the commonest in all.
        "a\t2\tN\t6:0:3:1:0:0\t5:0:4:0:0:0\n"
        "HLA:1\t3\tN\t0:7:0:0:0:0\t.:.:.:.:.:.\n"
        "b\t4\tN\t-\t0:0:0:0:3:0\n",
        **TIMES,
    )
    assert loci.names == ("a:1", "a:2", "HLA:1:3", "b:4")
    assert loci.allele.tolist() == ["G", "C", "N", "N"]
    assert loci.counts.tolist() == [[1, 30], [3, 4], [0, 0], [0, 0]]
    assert loci.sizes.tolist() == [[10, 30], [9, 9], [7, 0], [0, 0]]
    assert loci.multiallelic.tolist() == [False, True, False, False]
    assert loci.monomorphic.tolist() == [False, False, True, True]


def test_a_pops_file_is_found_beside_the_sync_file_and_checked(tmp_path):
    path, pops = tmp_path / "run.sync.gz", tmp_path / "run.sync.pops"
    path.write_bytes(gzip.compress(SYNC.encode(), mtime=0))
    pops.write_text("# generation,replicate\n20,1\t3, 1\n")
    loci = read_allele_counts(path)
    assert (loci.times.tolist(), loci.sizes.tolist()) == ([3, 20], [[12, 10]])

    path.write_text("chr pos ref T3 T20\n" + SYNC)
    with pytest.raises(DataFileError, match="disagree"):
        read_allele_counts(path)
    assert read_allele_counts(path, pops=pops).sizes.tolist() == [[12, 10]]
    pops.write_text("0,1\nF15\n")
    with pytest.raises(DataFileError, match=r"run\.sync\.pops, line 2"):
        read_allele_counts(path)


def test_lines_survive_the_borders_of_blocks(read):
    n_loci = 60_000
    text = "".join(f"c\t{i}\tA\t{i + 1}:0:0:0:0:0\t{i + 2}:1:0:0:0:0\r\n" for i in range(n_loci))
    loci = read(text, **TIMES)
    assert_array_equal(loci.position, np.arange(n_loci))
    assert_array_equal(loci.sizes, np.arange(n_loci)[:, None] + [1, 3])
    with pytest.raises(DataFileError, match=f"line {n_loci + 1}:"):
        read(text + "c\t1", **TIMES)


@given(
    counts=arrays(
        np.int64, array_shapes(min_dims=3, max_dims=3, min_side=2), elements=st.integers(0, 5000)
    ),
    random=st.randoms(use_true_random=False),
)
def test_any_counts_come_back_from_each_format_in_any_order(read, counts, random):
    n_loci, n_replicates, n_times = counts.shape
    sizes = 2 * counts + 1
    samples = [(r, t) for r in range(n_replicates) for t in range(n_times)]
    random.shuffle(samples)

    table = "locus,rep,gen,count,n\n" + "".join(
        f"L{d},{r},{3 * t},{counts[d, r, t]},{sizes[d, r, t]}\n"
        for r, t in sorted(samples, key=lambda sample: sample[0])
        for d in range(n_loci)
    )
    sync = "chr pos ref " + " ".join(f"T{3 * t}_R{r}" for r, t in samples)
    for d in range(n_loci):
        cells = [f"0:{counts[d, r, t] + 1}:0:{counts[d, r, t]}:1:2" for r, t in samples]
        sync += "\n" + "\t".join(["X", str(d), "T", *cells])
    for loci in read(table), read(sync):
        assert_array_equal(loci.times, 3 * np.arange(n_times))
        assert_array_equal(loci.counts, counts)
        assert_array_equal(loci.sizes, sizes)

    order = [t for r, t in samples if r == 0]
    rows = [order, *(part[d, 0, order] for d in range(n_loci) for part in (sizes, counts))]
    loci = read(f"{n_loci} {n_times}\n" + "\n".join(",".join(map(str, row)) for row in rows))
    assert_array_equal(loci.counts, counts[:, 0])
    assert_array_equal(loci.sizes, sizes[:, 0])


@given(
    st.lists(
        st.tuples(st.integers(0, 80), st.sampled_from([*'09,;:.-#"\t\n x', "", "NA", "9" * 20])),
        min_size=10,
        max_size=10,
    )
)
def test_a_damaged_file_is_read_or_refused_clearly(read, edits):
    for text in (TABLE, "chr pos ref T0 T5\n" + SYNC * 2, "1 2\n0,5,\n10,12,\n2,7,\n"):
        for at, piece in edits:
            at %= len(text)
            try:
                loci = read(text[:at] + piece + text[at + 1 :])
            except DataFileError:
                continue
            assert ((loci.counts >= 0) & (loci.counts <= loci.sizes)).all()


def test_real_files(public_data):
    folder = public_data / "wright_fisher"
    table = read_allele_counts(folder / "moth_medionigra.csv")
    wfabc = read_allele_counts(folder / "moth_wfabc.txt")
    assert_array_equal(wfabc.times - 1940, table.times)
    assert_array_equal(wfabc.counts, table.counts)
    assert_array_equal(wfabc.sizes, table.sizes)
    flies = read_allele_counts(folder / "clear_F37.sync")
    assert flies.counts.shape == (1000, 3, 5)
    assert flies.times.tolist() == [0, 15, 23, 27, 37]
    assert ((flies.sizes > 0).sum((1, 2)) <= 10).all()
