import gzip
import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchflimo.io import STANDARD_INPUT, DataFileError, _vcf, _vcf_records, read_allele_counts

cyvcf2 = pytest.importorskip("cyvcf2")

DATES = "ID\tgeneration\nc\t10\na\t0\nb\t0\n"


def vcf(*sites, samples="a b c"):
    """Each site is POS, ALT, FORMAT and the samples, between spaces."""
    lines = [
        "##fileformat=VCFv4.2",
        "##contig=<ID=1>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        '##FORMAT=<ID=AD,Number=R,Type=Integer,Description="Depths">',
        f"#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT {samples}",
        *("1 {} . A {} . PASS . {}".format(*site.split(" ", 2)) for site in sites),
    ]
    return "".join(line.replace(" ", "\t") + "\n" for line in lines)


CALLS = vcf(
    "1 G GT 0/0 0|1 1/1",
    "2 G GT 0 1 .",
    "3 G GT ./. 1/. 0",
    "4 G,T GT 0/2 2/2 0/1",
    "5 . GT 0/0 0/0 0/0",
    "6 GTT GT 0/0/0/1 0 1/1",
)
POOLS = vcf("1 G GT:AD 0/1:9,3 0/1:5,6 ./.:.", "2 G,T GT:AD 1/2:1,9,3 1/2:0,5,6 1/1:0,4,0")


@pytest.fixture
def read(saved):
    def read(content, dates=DATES, **options):
        samples = dates and saved(dates, "dates.tsv")
        return read_allele_counts(saved(content, "data.vcf"), samples=samples, **options)

    return read


@pytest.fixture
def as_bcf(saved, tmp_path):
    def as_bcf(text, mode="wb"):
        reader = cyvcf2.VCF(str(saved(text, "source.vcf")))
        writer = cyvcf2.Writer(str(tmp_path / "out.bcf"), reader, mode)
        for variant in reader:
            writer.write_record(variant)
        writer.close()
        reader.close()
        return (tmp_path / "out.bcf").read_bytes()

    return as_bcf


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize("form", ["text", "gzip", "windows", "bcf", "uncompressed bcf"])
def test_haploid_diploid_and_missing_calls_are_counted(saved, as_bcf, monkeypatch, form, piped):
    content = {
        "text": CALLS.encode(),
        "gzip": gzip.compress(CALLS.encode()),
        "windows": CALLS.replace("\n", "\r\n").encode("utf-16"),
        "bcf": as_bcf(CALLS),
        "uncompressed bcf": as_bcf(CALLS, "wbu"),
    }[form]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))
    path = STANDARD_INPUT if piped else saved(content)
    loci = read_allele_counts(path, samples=saved(DATES, "dates.tsv"))
    assert loci.times.tolist() == [0, 10]
    assert loci.counts.tolist() == [[1, 2], [1, 0], [1, 0], [3, 0], [0, 0], [1, 2]]
    assert loci.sizes.tolist() == [[4, 2], [2, 0], [1, 1], [4, 1], [4, 2], [5, 2]]
    assert loci.allele.tolist() == ["G", "G", "G", "T", "N", "GTT"]
    assert loci.multiallelic.tolist() == [False, False, False, True, False, False]
    assert loci.names[:2] == ("1:1", "1:2")


@pytest.mark.parametrize("options", [{"pooled": True}, {"count": "AD"}])
def test_pools_are_counted_by_their_allele_depths(read, as_bcf, options):
    dates = "name,generation,replicate\na,0,x\na,0,y\nb,10,x\nc,10,y\n"
    for content in POOLS, as_bcf(POOLS):
        loci = read(content, dates, **options)
        assert loci.counts.tolist() == [[[3, 6], [3, 0]], [[3, 6], [3, 0]]]
        assert loci.sizes.tolist() == [[[12, 11], [12, 0]], [[12, 11], [12, 4]]]


def test_years_before_present_become_generations_and_undated_samples_are_noted(read):
    dates = "group;sample;MeanYBP\nx;a;1000\nx;b;NA\ny;c;725\ny;z;5000\n"
    loci = read(CALLS, dates, time="MeanYBP", generation_time=28)
    assert (loci.times.tolist(), loci.counts[0].tolist()) == ([0, 10], [0, 2])
    assert "genotypes (GT) of 2 samples; years before present from column" in loci.description
    notes = " ".join(loci.notes)
    assert "Left out 1 sample without a time" in notes
    assert "lacks 1 listed sample: 'z'" in notes


def test_many_blocks_agree_with_the_calls_that_were_written(read, monkeypatch):
    monkeypatch.setattr(_vcf, "_MOST_SITES_IN_A_BLOCK", 37)
    monkeypatch.setattr(_vcf_records, "_BLOCK_CHARACTERS", 2000)
    calls = np.random.default_rng(0).integers(-1, 2, (500, 3, 2))  # -1 is missing
    cells = [" ".join(f"{a}/{b}" for a, b in site).replace("-1", ".") for site in calls]
    loci = read(vcf(*(f"{at + 1} G GT {site}" for at, site in enumerate(cells))))
    for found, copies in (loci.counts, calls == 1), (loci.sizes, calls >= 0):
        assert_array_equal(found.T, [copies[:, :2].sum((1, 2)), copies[:, 2].sum(1)])


def test_pseudo_haploid_calls_written_as_diploid_are_noted(read):
    loci = read(vcf(*(f"{at} G GT 0/0 1/1 0/0" for at in range(1, 400))))
    assert "No diploid call is heterozygous" in loci.notes[0]


@pytest.mark.parametrize(
    ("content", "options", "line", "cause"),
    [
        (CALLS, {"dates": None}, None, "samples=FILE"),
        (CALLS, {"times": [0, 5]}, None, "does not apply to a VCF"),
        (CALLS, {"pooled": True}, None, "no allele depths"),
        (CALLS, {"count": "PL"}, None, "count=GT"),
        (POOLS, {"dates": "id,gen\na,0\nb,5\n"}, None, "may be a pool .* or an individual"),
        (CALLS, {"dates": "id,gen\nx,0\ny,5\n"}, None, "no column holds the names"),
        (CALLS, {"dates": "id,mate,gen\na,b,0\nb,a,5\n"}, 1, "'id', 'mate'.*by=NAME"),
        (CALLS, {"dates": DATES + "c\t20\n"}, 5, "'c' was already given on line 2"),
        (CALLS, {"dates": "id,age\na,90\nb,5\n", "time": "age"}, 1, "generation_time"),
        (CALLS, {"dates": "id,gen\na,0\nb,2.5\n"}, 3, "not a whole number"),
        (vcf("1e5 G GT 0 1 1"), {}, 6, "position '1e5'"),
        (vcf("1 G GT 0 1 1", "2 G GT 0 1"), {}, 7, "11 fields"),
        (vcf("1 G :GT 0 1 1"), {}, 6, "FORMAT ':GT'"),
        (vcf("1 G GT 0 1 1 1"), {}, 6, "13 fields"),
        (vcf("1 G GT 0 1 1", "2 G GT 0 x 1"), {}, 7, "cannot be read"),
        (vcf("1 G GT 0 2 1"), {}, 6, "allele that the site does not have"),
        (vcf("1 G AD 3 4 5"), {}, 6, "one count for each allele"),
        (vcf("1 G AD 3,-1 4,1 5,1"), {}, 6, "one count for each allele"),
        (vcf("1 G GT 0 1 1", samples="a b a"), {}, 5, "same name"),
        (vcf(), {}, None, "no sites"),
        ("gen,count,n\n0,1,2\n5,1,2\n", {}, None, "no VCF"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_wrong_file_is_refused_at_its_line(read, content, options, line, cause):
    with pytest.raises(DataFileError, match=cause) as caught:
        read(content, **options)
    assert caught.value.line == line


@pytest.mark.parametrize(("mode", "n_bytes"), [("wb", 28), ("wb", 40), ("wbu", 5)])
def test_a_bcf_file_that_is_cut_short_is_refused(read, as_bcf, mode, n_bytes):
    with pytest.raises(DataFileError, match="cut short|damaged"):
        read(as_bcf(CALLS, mode)[:-n_bytes])


def test_without_cyvcf2_the_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "cyvcf2", None)
    with pytest.raises(DataFileError, match=r"torchflimo\[vcf\]"):
        read(CALLS)
