"""The roles of a count table's columns, the kind of its times, and its wide layout."""

import pytest
from numpy.testing import assert_array_equal

from torchflimo.io import DataFileError, read_allele_counts

TIMES = {"times": [0, 10]}
POPULATION_SIZE = "generation,count,sample_size,N\n0,5,30,1000\n10,15,40,1000\n"
BASES = "year,A,T,C,G,N,count,depth\n2000,5,25,0,0,0,5,30\n2010,15,20,5,0,0,15,40\n"
SYNC_CELLS = '"25:5:0:0:0:0" "25:15:0:0:0:0"'


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (POPULATION_SIZE, {"size": "sample_size"}),
        (BASES, {"time": "year"}),
        ("generation,count,n,coverage\n0,5,30,1.7\n10,15,40,0.4\n", {}),
        ("generation,count,n,depth\n0,5,30,30\n10,15,40,40\n", {}),
        ("generation,count,n,depth\n0,5,2,30\n10,15,2,40\n", {}),
        ("ID,times,alt,total\na,0,5,30\na,10,15,40\n", {}),
        ("id,generation,count,n\n1,0,5,30\n2,10,15,40\n", {}),
        ("generation,alt,count,n\n0,T,5,30\n10,T,15,40\n", {}),
        ("gen,mutants,typed\n0,5,30\n10,15,40\n", {"count": "mutants", "size": "typed"}),
        ("generation,freq,cov\n0,0.1667,30\n10,0.375,40\n", {}),
        ("generation,freq,cov\n0,16.7%,30\n10,37.5%,40\n", {}),
        ("locus,generation,count,n\nlocus\u00a0one,0,5,30\nlocus one\u200b,10,15,40\n", {}),
        ("YBP,count,n\n750,15,40\n1000,2,10\n995,3,20\n", {"time": "YBP", "generation_time": 25}),
        ("kya,count,n\n0.75,15,40\n1,5,30\n", {"time": "kya", "generation_time": 25}),
        ("year,count,n\n1990,5,30\n2010,15,40\n", {"time": "year", "generation_time": 2}),
        ("# Horses\nID\td1\tn1\td2\tn2\nsnp\t5\t30\t15\t40\n", TIMES),
        ("snp,count_0,count_10,n_0,n_10\na,5,15,30,40\n", {}),
        ("chr,pos,F10.R1.freq,F10.R1.cov,F0.R1.freq,F0.R1.cov\n2L,5,0.375,40,0.167,30\n", {}),
        ("T0_mut,T0_all,T10_mut,T10_all\n5,30,15,40\n", {"count": "mut", "size": "all"}),
        (f'"V1" "V2" "V3" "V4" "V5"\n"1" "2L" 7 "A" {SYNC_CELLS}\n', TIMES),
        (f'"" "chr" "pos" "ref" "F0" "F10"\n"1" "2" 7 "A" {SYNC_CELLS}\n'.replace(" ", ","), {}),
        (",0,1,2,3,4\n0,2L,7,A," + SYNC_CELLS.replace(" ", ","), TIMES),
    ],
)
def test_every_layout_gives_the_same_counts(saved, content, options):
    loci = read_allele_counts(saved(content), **options)
    assert (loci.times - loci.times[0]).tolist() == [0, 10]
    assert (loci.counts.tolist(), loci.sizes.tolist()) == ([[5, 15]], [[30, 40]])


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (POPULATION_SIZE, {}, "the sizes: 'sample_size', 'N'. Choose with `size=NAME`"),
        (POPULATION_SIZE + "20,41,40,1000\n", {}, "the sizes: 'sample_size', 'N'"),
        (BASES, {}, "may be in 'year'.*time=NAME"),
        ("year,T,count,n\n2000,25,5,30\n2010,20,15,40\n", {}, "the generations: 'T', 'year'"),
        ("gen,count,derived,n\n0,25,5,30\n10,25,15,40\n", {}, "'count', 'derived'.*count=NAME"),
        ("years_ago,count,n\n900,5,30\n10,15,40\n", {"time": "years_ago"}, "generation_time"),
        ("t,count,n\n1990,5,30\n2010,15,40\n", {"generation_time": 2}, "may hold calendar years"),
        ("gen,count,n\n0,5,30\n10,15,40\n", {"generation_time": 2}, "generations already"),
        ("time,count,n\n20210301,5,30\n20210401,15,40\n", {}, "holds dates"),
        ("gen,count,n\n0,5,30\n10,15,40\n", {"count": "n", "size": "n"}, "two roles"),
        ("gen,freq,n\n0,17,30\n10,37,40\n", {}, "not a frequency"),
        ("ID,d1,n1,d2,n2\na,5,30,15,40\n", {}, "nothing gives the generations of the 2 sample"),
        ("ID,d2,n2,d1,n1\na,15,40,5,30\n", TIMES, "numbered out of order"),
        ("time,count,n\n45.000,5,30\n1.500,15,40\n", {"generation_time": 25}, "thousands mark"),
        ("ID,d1,n1,d2,n2,d3\na,5,30,15,40,1\n", TIMES, "no matching column .* 'd3'"),
        ("ID,d1,n1,d2,n2\na,5,30,45,40\n", TIMES, "45 is above its sample size"),
        ("ID,d1,n1,d2,n2\na,5,30,15,40\na,1,9,1,9\n", TIMES, "already given on line 2"),
    ],
)
def test_a_role_or_a_time_in_doubt_is_refused(saved, content, options, cause):
    with pytest.raises(DataFileError, match=cause):
        read_allele_counts(saved(content), **options)


def test_a_wide_table_has_loci_replicates_and_gaps(saved):
    names = ",".join(
        f"F{t}.R{r}.{word}" for r in (1, 2) for t in (0, 15) for word in ("freq", "cov")
    )
    rows = "2L,5,0.2,50,0.4,60,0.1,10,NA,0\nX,9,0.1,40,0.1,50,1,7,0,8\n"
    loci = read_allele_counts(saved(f"chr,pos,{names}\n{rows}"))
    assert (loci.names, loci.times.tolist()) == (("2L:5", "X:9"), [0, 15])
    assert loci.counts.tolist() == [[[10, 24], [1, 0]], [[4, 5], [7, 0]]]
    assert loci.sizes.tolist() == [[[50, 60], [10, 0]], [[40, 50], [7, 8]]]


def test_the_description_names_the_columns(saved):
    loci = read_allele_counts(saved("ID,times,alt,total\na,0,5,30\nb,0,1,9\na,10,15,40\n"))
    assert loci.names == ("a", "b")
    assert loci.description == (
        "Read 2 loci at 2 times, generations 0 to 10: counts from column 'alt'; sizes from column "
        "'total'; generations from column 'times'; loci from column 'ID'."
    )


def test_the_horses_give_the_same_counts_from_every_layout(public_data):
    folder = public_data / "wright_fisher"
    for row, name in enumerate(["horse_asip.csv", "horse_mc1r.csv"]):
        plain = read_allele_counts(folder / name)
        wide = read_allele_counts(folder / "horses_wide.txt", times=plain.times)
        assert_array_equal([wide.counts[row], wide.sizes[row]], [plain.counts[0], plain.sizes[0]])
        by_years = read_allele_counts(folder / name, time="years_ago", generation_time=5)
        assert_array_equal(by_years.times, plain.times)
