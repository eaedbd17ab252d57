"""Formats that are not read, recognised so that the refusal can name them."""

import re
from typing import NamedTuple


class Foreign(NamedTuple):
    kind: str
    remedy: str


_AS_TABLE = "Save it as CSV or .xlsx, plain or gzipped"
_AS_VCF = "Convert it to VCF"
_AS_COUNTS = "Count the alleles in it first, as a VCF or a sync file"

_BY_SIGNATURE = {
    b"\xd0\xcf\x11\xe0": Foreign("an old (.xls) or password-protected workbook", _AS_TABLE),
    b"BZh91AY": Foreign("compressed with bzip2", "Unpack it, or compress it with gzip"),
    b"\xfd7zXZ": Foreign("compressed with xz", "Unpack it, or compress it with gzip"),
    b"\x28\xb5\x2f\xfd": Foreign("compressed with zstd", "Unpack it, or compress it with gzip"),
    b"%PDF": Foreign("a PDF document", _AS_TABLE),
    b"PAR1\x15": Foreign("a Parquet table", _AS_TABLE),
    b"ARROW1\0": Foreign("an Arrow or Feather table", _AS_TABLE),
    b"\x89HDF": Foreign("an HDF5 or NetCDF file", _AS_TABLE),
    b"CDF\x01": Foreign("a NetCDF file", _AS_TABLE),
    b"\x93NUMPY": Foreign("a NumPy array", _AS_TABLE),
    b"X\n\0\0\0": Foreign("an R object (.rds)", _AS_TABLE),
    b"RDX2\nX": Foreign("an R workspace (.RData)", _AS_TABLE),
    b"RDX3\nX": Foreign("an R workspace (.RData)", _AS_TABLE),
    b"MATLAB 5.0 MAT": Foreign("a MATLAB file", _AS_TABLE),
    b"$FL2@": Foreign("an SPSS file", _AS_TABLE),
    b"<stata_dta>": Foreign("a Stata file", _AS_TABLE),
    b"SQLite format 3": Foreign("an SQLite database", _AS_TABLE),
    b"\x6c\x1b\x01": Foreign("a PLINK .bed file", _AS_VCF),
    b"BAM\x01": Foreign("a BAM file of reads", _AS_COUNTS),
    b"CRAM\x03": Foreign("a CRAM file of reads", _AS_COUNTS),
}
# These only explain a refusal, since a table could begin so too.
_BY_TEXT = {
    r"version https://git-lfs": Foreign("a Git LFS pointer", "Fetch the data with git lfs pull"),
    r"(?i)\s*<(!doctype|html|\?xml)": Foreign("a web page or XML", "Download the table itself"),
    r'\s*(\{\s*"|\[\s*[\[{])': Foreign("JSON", _AS_TABLE),
    r">.*\n[A-Za-z*-]{20}": Foreign("FASTA sequences", _AS_COUNTS),
    r"@.*\n[ACGTN]+\r?\n\+": Foreign("FASTQ reads", _AS_COUNTS),
    r"@(HD|SQ)\t": Foreign("a SAM file of reads", _AS_COUNTS),
    r"\S+\t\d+\t[A-Za-z]\t\d+\t\S*[.,]\S*\t": Foreign("a pileup", _AS_COUNTS),
    r"(?i)(.*\n){2,}?pop\s*\n.*,": Foreign("a Genepop file", _AS_VCF),
    r"(\S+[ \t]){6}([ACGT0][ \t]){3,}[ACGT]": Foreign("a PLINK .ped file", _AS_VCF),
    r"([0129]{20,}\r?\n){2}": Foreign("an EIGENSTRAT .geno file", _AS_VCF),
}
_TELLING_BYTES = 20_000


def by_signature(first: bytes) -> Foreign | None:
    return next((kind for mark, kind in _BY_SIGNATURE.items() if first.startswith(mark)), None)


def by_text(first: bytes) -> Foreign | None:
    text = first[:_TELLING_BYTES].decode("utf-8-sig", "replace")
    return next((kind for pattern, kind in _BY_TEXT.items() if re.match(pattern, text)), None)
