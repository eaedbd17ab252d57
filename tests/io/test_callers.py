"""VCFs as variant callers write them."""

import csv
import gzip
import io
import struct
import sys
import zlib

import numpy as np
import pytest

from torchflimo.io import STANDARD_INPUT, DataFileError, _vcf, read_allele_counts

cyvcf2 = pytest.importorskip("cyvcf2")

TYPES = dict.fromkeys(["AD", "RD", "RO", "AO", "LAD", "LAA", "DP", "SDP", "GQ"], "Integer") | {
    **dict.fromkeys(["GT", "FT", "FREQ", "RNC"], "String"),
    "DS": "Float",
}


def vcf(*sites, types=TYPES):
    """Each site is POS, ID, REF, ALT, FILTER, FORMAT and the samples, between spaces."""
    rows = [site.split() for site in sites]
    names = [f"s{at}" for at in range(len(rows[0]) - 6)]
    lines = [
        "##fileformat=VCFv4.2",
        "##contig=<ID=2L>",
        '##FILTER=<ID=MONOALLELIC,Description="">',
        *(
            f'##FORMAT=<ID={key},Number=.,Type={kind},Description="">'
            for key, kind in types.items()
        ),
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *names]),
        *("\t".join(["2L", *row[:4], ".", row[4], ".", *row[5:]]) for row in rows),
    ]
    return "\n".join(lines) + "\n"


@pytest.fixture(params=["text", "bcf"])
def read(request, saved, tmp_path):
    """Sample number i lived in generation `times[i]`."""

    def read(content, times, **options):
        path = saved(content, "calls.vcf")
        if request.param == "bcf":
            reader = cyvcf2.VCF(str(path))
            writer = cyvcf2.Writer(str(path := tmp_path / "calls.bcf"), reader, "wb")
            for variant in reader:
                writer.write_record(variant)
            writer.close()
            reader.close()
        table = "sample,generation\n" + "".join(f"s{i},{t}\n" for i, t in enumerate(times))
        return read_allele_counts(path, samples=saved(table, "times.csv"), **options)

    return read


def table(loci):
    return np.stack([loci.counts, loci.sizes], -1).tolist()


def noted(loci, text):
    return any(text in note for note in loci.notes)


@pytest.mark.parametrize(
    ("keys", "empty", "het"),
    [
        ("GT:AD:DP:GQ", "0/0:0,0:0:0", "0/1:4,5:9:60"),  # GATK 4.2.3 to 4.5
        ("GT:AD:DP:GQ", "0|0:0,0:.:0", "0/1:4,5:9:60"),
        ("GT:DP:AD:RNC", "0/0:0:0,0:..", "0/1:9:4,5:.."),  # GLnexus
        ("GT:DP", "0/0:0", "0/1:9"),
        ("GT:AD", "0/0:0,0", "0/1:4,5"),
        ("GT:RO:AO", "0/0:0:0", "0/1:4:5"),
        ("GT:RD:AD", "0/0:0:0", "0/1:4:5"),
    ],
)
def test_a_reference_call_without_reads_is_missing(read, keys, empty, het):
    content, times = vcf(f"7 . A G . {keys} {empty} {empty} {het} {het} {empty}"), [0, 0, 0, 9]
    loci = read(content, times)
    assert table(loci) == [[[1, 2], [1, 2]]]
    assert noted(loci, "Took 2 genotypes without reads for missing")
    assert table(read(content, times, empty_calls="keep")) == [[[1, 6], [1, 2]]]


def test_a_call_stays_if_any_field_shows_reads_or_none_says(read):
    loci = read(vcf("7 . A G . GT:AD:DP 0/0:0,0:3 0/0:3,0:0 0/0:.:. 0/0 0/1:1,1:2"), [0] * 4 + [9])
    assert table(loci) == [[[0, 8], [1, 2]]]
    assert noted(loci, "Kept 2 reference calls whose depth is not stated")


@pytest.mark.parametrize("imputed", [False, True])
def test_the_whole_file_shows_whether_calls_were_imputed(read, imputed, monkeypatch):
    monkeypatch.setattr(_vcf, "_MOST_SITES_IN_A_BLOCK", 40)
    random = np.random.default_rng(0)
    # The first blocks hold rare variants, at which imputed calls are reference calls too.
    frequency = np.where(np.arange(300) < 120, 0.0, 0.3)[:, None]
    copies, depth = random.binomial(2, frequency, (300, 10)), random.poisson(1.0, (300, 10))
    depth[299, 0], written = 0, copies * (imputed | (depth > 0))
    written[299, 0] = 1  # as phasing may give a sample without reads
    calls = np.char.add(np.array(["0/0:", "0/1:", "1/1:"])[written], depth.astype(str))
    content = vcf(*(f"{at + 1} . A G . GT:DP {' '.join(row)}" for at, row in enumerate(calls)))

    def expected(kept):
        return np.stack([written * kept, 2 * kept], -1).reshape(300, 2, 5, 2).sum(2).tolist()

    loci = read(content, [0] * 5 + [9] * 5)
    assert table(loci) == expected(imputed | (depth > 0))
    assert noted(loci, f"{'Kept' if imputed else 'Took'} {(depth == 0).sum():,} genotypes without")
    assert table(read(content, [0] * 5 + [9] * 5, empty_calls="missing")) == expected(depth > 0)


def test_genotypes_beside_freebayes_depths_are_counted_unless_told_otherwise(read):
    content = vcf("5 a A T PASS GT:RO:AO 0/1:4:5 1/1:0:7")
    assert table(loci := read(content, [0, 9])) == [[[1, 2], [2, 2]]]
    assert noted(loci, "count=AD")


def test_dosages_show_that_calls_were_imputed(read):
    loci = read(vcf("7 . A G . GT:DS:DP 0/0:0.1:0 0/0:0:4 0/1:1:5"), [0, 0, 9])
    assert table(loci) == [[[0, 4], [1, 2]]]


def test_the_two_alleles_are_chosen_without_the_empty_calls(read):
    loci = read(vcf("7 . A C,G . GT:DP 0/0:0 0/0:0 1/1:8 2/1:8"), [0, 0, 0, 9])
    assert (table(loci), loci.allele[0], loci.multiallelic[0]) == ([[[0, 2], [1, 2]]], "G", False)


def test_a_genotype_that_fails_its_filter_is_missing_and_a_pools_reads_stay(read):
    content = vcf("7 . A G . GT:AD:FT 0/0:3,0:lowGQ 0/1:2,2:PASS 1/1:0,5:. 0/1:1,1 1/1:0,1:a;b")
    loci, pools = (read(content, [0, 0, 9, 9, 9], count=field) for field in ("GT", "AD"))
    assert table(loci) == [[[1, 2], [3, 4]]]
    assert noted(loci, "Took 2 genotypes whose FT is not PASS")
    assert table(pools) == [[[2, 7], [7, 8]]]
    assert noted(pools, "Kept the reads of 2 genotypes")


def test_depths_that_are_not_whole_numbers_are_read_as_declared(read):
    content = vcf("7 . A G . GT:DP 0/0:0 0/0:0.4 0/1:. 0/1:2.5", types=TYPES | {"DP": "Float"})
    assert table(read(content, [0, 0, 9, 9])) == [[[0, 2], [2, 4]]]


@pytest.mark.parametrize(
    ("site", "expected", "allele", "n_unlisted"),
    [
        # VarScan gives the reads of a sample's own variant allele.
        (
            "G . GT:GQ:SDP:RD:AD 0/0:9:9:40:1 0/1:9:9:20:10 ./.:.:3",
            [(1, 41), (10, 30), (0, 0)],
            "G",
            0,
        ),
        ("C,G . GT:RD:AD 0/2:30:9 0/1:30:4 0/0:30:2", [(9, 39), (0, 30), (0, 30)], "G", 2),
        (". . GT:RD:AD 0/0:40:1 0/0:20:0 0/0:30:2", [(0, 40), (0, 20), (0, 30)], "N", 3),
        # PoolSNP lists the alleles that the pool has.
        ("T,C,G . GT:RD:AD 0/1/3:9:2,7 3/3:0:20 ./.:.:.", [(7, 16), (20, 20), (0, 0)], "G", 0),
        ("T,G . GT:RD:AD 0/1/2:9:2,7 0/2:5:6 0/0:8:0", [(7, 16), (6, 11), (0, 8)], "G", 0),
        # freebayes
        ("G . GT:RO:AO 0/1:7:3 . 1/1:0:9", [(3, 10), (0, 0), (9, 9)], "G", 0),
        ("C,G . GT:RO:AO 0/0:7:1,3 . 2/2:4:0,9", [(3, 10), (0, 0), (9, 13)], "G", 0),
        (". . GT:RO:AO 0/0:7:. 0/0:5:. .", [(0, 7), (0, 5), (0, 0)], "N", 0),
        ("G . GT:AD:RO:AO 0/1:7,3:7:3 . 1/1:0,9:0:9", [(3, 10), (0, 0), (9, 9)], "G", 0),
        # bcftools merge, with and without local alleles
        ("C,G . GT:LAD:LAA 0/1:9,1:1 0/2:5,6:2 0/0:8:.", [(0, 9), (6, 11), (0, 8)], "G", 0),
        ("C,G . GT:AD 0/1:9,1,. 0/2:5,.,6 ./.:.", [(0, 9), (6, 11), (0, 0)], "G", 0),
        # Here RD is the total depth.
        ("G . GT:RD:AD 0/1:10:7,3 0/0:5:5,0 1/1:9:0,9", [(3, 10), (0, 5), (9, 9)], "G", 0),
    ],
)
def test_every_layout_of_a_pools_reads(read, site, expected, allele, n_unlisted):
    loci = read(vcf(f"7 . A {site}"), [0, 5, 9], pooled=True)
    assert (table(loci), loci.allele[0]) == ([list(map(list, expected))], allele)
    assert loci.are_reads
    assert noted(loci, f"Left out {n_unlisted} reads") == bool(n_unlisted)


@pytest.mark.parametrize("placeholder", ["*", "<NON_REF>", "<*>"])
def test_a_placeholder_is_never_the_counted_allele(read, placeholder):
    content = vcf(
        f"7 . A T,{placeholder} . GT:AD 0/2:5,0,9 2/2:0,0,9 0/1:4,3,0",
        f"8 . A {placeholder},T . GT:AD 0/1:5,9,0 1/1:0,9,0 0/0:4,0,0",
        f"9 . A {placeholder} . GT:AD 0/1:5,9 1/1:0,9 0/0:4,0",
    )
    loci, pools = (read(content, [0, 0, 9], count=field) for field in ("GT", "AD"))
    assert table(loci) == [[[0, 1], [1, 2]], [[0, 1], [0, 2]], [[0, 1], [0, 2]]]
    assert table(pools) == [[[0, 5], [3, 7]], [[0, 5], [0, 4]], [[0, 5], [0, 4]]]
    assert loci.allele.tolist() == pools.allele.tolist() == ["T", "T", "N"]
    assert not loci.multiallelic.any()
    assert noted(loci, "Left out 9 gene copies")
    assert noted(pools, "Left out 54 reads")


def test_the_lines_of_a_split_site_are_marked_and_named_apart(read, monkeypatch):
    monkeypatch.setattr(_vcf, "_MOST_SITES_IN_A_BLOCK", 2)
    lines = {  # and the name and the flag that each gets
        "1 . A G .": ("2L:1", False),
        "2 . A C .": ("2L:2:A:C", True),
        "2 . A G .": ("2L:2:A:G", True),
        "3 rs3 AT A .": ("rs3:AT:A", True),
        "4 rs4 A C .": ("rs4", True),
        "4 rs5 A T .": ("rs5", True),
        "5 . A C .": ("2L:5:A:C", False),
        "5 . A * .": ("2L:5:A:N", False),
        "6 . A C MONOALLELIC": ("2L:6", True),
        "3 rs3 ATT A .": ("rs3:ATT:A", True),
    }
    loci = read(vcf(*(f"{line} GT 0/1 1/1" for line in lines)), [0, 9])
    assert list(zip(loci.names, loci.multiallelic, strict=True)) == list(lines.values())
    assert noted(loci, "4 sites split over several lines")


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_vcf_that_a_spreadsheet_saved_again_is_the_same(saved, quoting):
    rows = [line.split("\t") for line in vcf("7 . A T,* . GT:AD 0/2:5,0,9 0/1:4,3,0").splitlines()]
    writer = csv.writer(text := io.StringIO(), delimiter="\t", quoting=quoting)
    writer.writerows(row + [""] * (11 - len(row)) for row in rows)
    times = saved("id,gen\ns0,0\ns1,9\n", "times.csv")
    loci = read_allele_counts(saved(text.getvalue()), samples=times, pooled=True)
    assert (table(loci), loci.allele[0]) == ([[[0, 5], [3, 7]]], "T")


def bgzip_block(data):
    body = zlib.compress(data, wbits=-15)
    header = (
        b"\x1f\x8b\x08\x04" + bytes(5) + b"\xff\x06\0BC\x02\0" + struct.pack("<H", len(body) + 25)
    )
    return header + body + struct.pack("<II", zlib.crc32(data), len(data))


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize("kind", ["vcf", "sync"])
def test_a_bgzip_file_that_is_cut_between_blocks_is_refused(saved, monkeypatch, kind, piped):
    text, options = {
        "vcf": (
            vcf("1 . A G . GT 0/1 1/1", "2 . A G . GT 0/1 0/0"),
            {"samples": saved("sample,generation\ns0,0\ns1,9\n", "times.csv")},
        ),
        "sync": ("2L\t1\tA\t5:3:0:0:0:0\t2:6:0:0:0:0\n" * 2, {"times": [0, 9]}),
    }[kind]
    lines = text.encode().splitlines(keepends=True)

    def read(content):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))
        return read_allele_counts(STANDARD_INPUT if piped else saved(content), **options)

    assert len(read(b"".join(map(bgzip_block, [*lines, b""]))).names) == 2
    assert len(read(b"".join(map(gzip.compress, lines))).names) == 2
    with pytest.raises(DataFileError, match="cut short: bgzip's last block is missing"):
        read(b"".join(map(bgzip_block, lines[:-1])))


def test_a_vcf_that_ends_inside_a_line_is_noted(saved):
    path = saved(vcf("1 . A G . GT 0/1 0/1")[:-3])
    loci = read_allele_counts(path, samples=saved("id,gen\ns0,0\ns1,9\n", "times.csv"))
    assert noted(loci, "The last line has no line end")


def test_empty_calls_is_checked(saved):
    path = saved("generation,count,n\n0,1,9\n5,2,9\n")
    with pytest.raises(ValueError, match="auto, missing or keep"):
        read_allele_counts(path, empty_calls="drop")
    with pytest.raises(DataFileError, match="empty_calls.*no VCF"):
        read_allele_counts(path, empty_calls="keep")


def test_htslib_speaks_to_other_code_again_afterwards(saved, capfd):
    path = saved(vcf("1 . A G . GT:XY 0/1:1 0/1:1"))
    read_allele_counts(path, samples=saved("id,gen\ns0,0\ns1,9\n", "times.csv"))
    assert not capfd.readouterr().err
    list(cyvcf2.VCF(str(path)))
    assert "XY" in capfd.readouterr().err
