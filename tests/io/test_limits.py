"""Files that are too large, wrong early on, or of a format that is not read."""

import gzip
import io

import numpy as np
import pytest

from torchflimo.io import DataFileError, _rows, _table, _text, read_allele_counts, read_samples


def test_a_long_line_and_a_wide_row_are_refused(saved, monkeypatch):
    with pytest.raises(DataFileError, match="line 1: .*columns than the limit of 1,000,000"):
        read_samples(saved("1.5," * 1_000_001), wide="rows")
    monkeypatch.setattr(_text, "LONGEST_LINE", 2_000_000)
    with pytest.raises(DataFileError, match="line 2: .*limit of 2,000,000 characters"):
        read_samples(saved("x\n" + "1" * 5_000_000))


def test_too_many_rows_are_refused_before_they_are_parsed(saved, monkeypatch):
    monkeypatch.setattr(_rows, "MOST_ROWS", 1_000_000)
    monkeypatch.setattr(_table, "_BLOCK_CELLS", 1000)
    content = b"x\n" + b"0.5\n" * 5000 + b"wrong\n" + b"0.5\n" * 1_000_000
    with pytest.raises(DataFileError, match="more lines than the limit of 1,000,000"):
        read_samples(saved(gzip.compress(content, 1)))


def test_a_position_that_repeats_without_end_is_refused(saved):
    with pytest.raises(DataFileError, match="2L:5 stands on more lines in a row"):
        read_allele_counts(saved("2L\t5\tA\t5:3:0:0:0:0\t2:7:0:0:0:0\n" * 1001), times=[0, 5])


@pytest.mark.parametrize(
    ("header", "row", "wrong", "cause"),
    [
        ("generation,count,n", "{},1,5", "-1,6,5", "above its sample size"),
        ("generation,count,n", "{},1,5", "-1,0.5,5", "not a whole number"),
        ("generation,count,n", "{},1,5", "3,1,5", "already given on line 5"),
        ("ID,d0,n0,d9,n9", "L{},1,5,1,5", "x,1,5,6,5", "above its sample size"),
        ("time,x", "{},1", "3,1", "repeats that of line 5"),
        ("time,x", "{},1", "NA,1", "is missing"),
        ("dataset,x", "a,{}", ",1", "empty here"),
    ],
)
def test_a_wrong_line_is_reported_before_the_rest_is_read(
    saved, monkeypatch, header, row, wrong, cause
):
    """The file's last line would give another error."""
    monkeypatch.setattr(_table, "_BLOCK_CELLS", 100)
    rows = [row.format(number) for number in range(1000)]
    path = saved("\n".join([header, *rows[:300], wrong, *rows[300:], "1,2,3,4,5,6,7"]))
    read = read_allele_counts if ",n" in header else lambda path: read_samples(path, series=True)
    with pytest.raises(DataFileError, match=f"line 302: .*{cause}"):
        read(path)


def test_a_long_read_shows_progress_if_asked(saved, capsys):
    path = saved("x,note\n" + f"1,{'a' * 1000}\n" * 2500)
    read_samples(path)
    assert capsys.readouterr().err == ""
    read_samples(path, progress=True)
    assert "Reading" in capsys.readouterr().err


def as_npy():
    np.save(stream := io.BytesIO(), np.arange(3))
    return stream.getvalue()


FOREIGN = {
    "NumPy array": as_npy(),
    "PLINK .bed": b"\x6c\x1b\x01\xdc\x0f",
    "BAM": gzip.compress(b"BAM\x01\0\0\0\0"),
    "R object": gzip.compress(b"X\n\0\0\0\x03"),
    "JSON": '[{"generation": 0, "count": 5, "n": 30}]',
    "web page": "<!DOCTYPE html>\n<html><body>Not found</body></html>",
    "Git LFS": "version https://git-lfs.github.com/spec/v1\noid sha256:0a\nsize 12\n",
    "pileup": "2L\t5\tA\t4\t..,T\tIIII\n2L\t6\tC\t3\t.,,\tIII\n",
    "Genepop": "Two ponds\nlocusA\nlocusB\nPop\nx1 , 0101 0102\n",
    "PLINK .ped": "f1 i1 0 0 1 -9 A A G T\nf2 i2 0 0 2 -9 A C G G\n",
    "FASTA": ">one\n" + "ACGT" * 10,
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_a_format_that_is_not_read_is_named(saved, kind):
    with pytest.raises(DataFileError, match=kind):
        read_allele_counts(saved(FOREIGN[kind]))


@pytest.mark.parametrize(
    ("content", "kind"),
    [("##fileformat=VCFv4.2\n", "a VCF"), ("2L\t5\tA\t5:3:0:0:0:0\n", "a sync file")],
)
def test_allele_counts_are_not_taken_for_a_sample(saved, content, kind):
    with pytest.raises(DataFileError, match=kind):
        read_samples(saved(content))
