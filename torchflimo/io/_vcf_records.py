"""The records of a VCF or BCF file, parsed by cyvcf2.

Text goes through our own decoding and checks first, and then to cyvcf2 in blocks. So it may come
from a pipe, errors have a line, and cyvcf2 never sees a wrong position or FORMAT, which crash it.
"""

import ctypes
import os
import re
import tempfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import count
from typing import Any, NamedTuple

from ._errors import counted, quoted
from ._source import Source

_BLOCK_CHARACTERS = 1_000_000
_FIXED = ("#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT")
# The fields before the samples. QUAL and INFO are of no use here, and are not passed on.
_KEY = r"[A-Za-z0-9_][A-Za-z0-9_.+-]*"
_FORMAT = rf"\.|{_KEY}(?::{_KEY})*"
_RECORD = re.compile(
    r"([^\s,<>]+)(\t[0-9]{1,18}\t[^\t]+\t[^\t]+\t[^\t]+\t)[^\t]*(\t[^\t]+\t)[^\t]*"
    rf"(\t(?:{_FORMAT})\t)"
)
_TYPES = {"GT": "String", "FT": "String"} | dict.fromkeys(
    ("AD", "RD", "RO", "AO", "LAD", "LAA", "DP"), "Integer"
)
_DEFINITION = re.compile(r'"?##FORMAT=<ID=(RD|DP),.*?\bType=(Float|String)\b')
_USUAL_LOG_LEVEL = 3  # htslib's own, for warnings and errors
_DAMAGED = "Copy the file again, or check it with bcftools view"


class Records(NamedTuple):
    """`variants` yields cyvcf2's, each with its line, or with None in a BCF file."""

    samples: list[str]
    variants: Iterator[tuple[int | None, Any]]


def is_vcf(source: Source) -> bool:
    first = next((line.lstrip('" ') for line in source.peek(3) if line.strip()), "")
    return source.bcf is not None or first.startswith(("##fileformat=VCF", "\t".join(_FIXED)))


@contextmanager
def open_records(source: Source, with_total_depths: bool) -> Iterator[Records]:
    try:
        import cyvcf2
    except ImportError:
        remedy = "Run: pip install 'torchflimo[vcf]'"
        raise source.error(None, "reading a VCF or BCF file needs cyvcf2", remedy) from None
    with _silenced(cyvcf2), tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        scratch = os.path.join(folder, "records")
        if source.bcf is None:
            lines = enumerate(source.lines, 1)
            samples, declared = _read_header(source, lines)
            types = _TYPES | declared | ({} if with_total_depths else {"DP": "String"})
            variants = _text_variants(source, cyvcf2, lines, types, len(samples), scratch)
        else:
            reader = stack.enter_context(_open_bcf(source, cyvcf2, scratch))
            samples, variants = list(reader.samples), _binary_variants(source, reader)
        if not samples:
            cause = "the file has no samples, and so no genotypes"
            raise source.error(None, cause, "Export it again with the columns of the samples")
        yield Records(samples, stack.enter_context(closing(variants)))


@contextmanager
def _silenced(cyvcf2: Any) -> Iterator[None]:
    """htslib's messages would be about our temporary file."""
    try:
        level = ctypes.CDLL(cyvcf2.cyvcf2.__file__).hts_get_log_level()
    except (AttributeError, OSError):
        level = _USUAL_LOG_LEVEL
    cyvcf2.cyvcf2.set_htslib_log_level(0)
    try:
        yield
    finally:
        cyvcf2.cyvcf2.set_htslib_log_level(level)


def _read_header(
    source: Source, lines: Iterator[tuple[int, str]]
) -> tuple[list[str], dict[str, str]]:
    """The samples, and the types of fields that some callers use for other than whole numbers."""
    number, line, declared = None, "", {}
    for at, text in lines:
        if text.strip() and not text.lstrip('"').startswith("##"):
            number, line = at, text
            break
        if match := _DEFINITION.match(text):
            declared[match[1]] = match[2]
    fields = [field.strip() for field in line.replace('"', "").rstrip().split("\t")]
    if tuple(fields[:8]) != _FIXED[:8]:
        cause = "the VCF's line #CHROM POS ID ... is missing, or is not separated by tabs"
        raise source.error(number, cause, "Export the file again")
    samples = fields[len(_FIXED) :]
    if len(set(samples)) < len(samples):
        raise source.error(number, "two samples have the same name", "Rename one of them")
    return samples, declared


def _text_variants(
    source: Source,
    cyvcf2: Any,
    lines: Iterator[tuple[int, str]],
    types: dict[str, str],
    n_samples: int,
    scratch: str,
) -> Generator[tuple[int | None, Any], None, None]:
    header = "\t".join([*_FIXED, *map(str, range(n_samples))])
    definitions = "##fileformat=VCFv4.3\n" + "".join(
        f'##FORMAT=<ID={key},Number={1 if kind == "String" else "."},Type={kind},Description="">\n'
        for key, kind in types.items()
    )
    n_tabs = header.count("\t")
    while True:
        numbers, records, contigs, length = [], [], set(), 0
        for number, line in lines:
            # A spreadsheet puts quotation marks around each cell that holds a comma.
            if not (line := line.replace('"', "").rstrip()):
                continue
            match = _RECORD.match(line)
            if not match or line.count("\t") != n_tabs:
                raise source.error(number, _fault(line, n_samples), _DAMAGED)
            numbers.append(number)
            contig, alleles, verdict, keys = match.groups()
            records.append(f"{contig}{alleles}.{verdict}.{keys}{line[match.end() :]}\n")
            contigs.add(contig)
            if (length := length + len(line)) > _BLOCK_CHARACTERS:
                break
        if not records:
            return
        with open(scratch, "wb") as stream:
            declared = "".join(f"##contig=<ID={contig}>\n" for contig in contigs)
            stream.write("".join([definitions, declared, header, "\n", *records]).encode())
        with closing(cyvcf2.VCF(scratch)) as reader:
            for number in numbers:
                try:
                    variant = next(reader)
                except Exception:  # cyvcf2 raises nothing narrower
                    cause = "a sample's genotype or depths cannot be read"
                    raise source.error(number, cause, _DAMAGED) from None
                yield number, variant


def _fault(line: str, n_samples: int) -> str:
    fields = line.split("\t")
    if len(fields) != len(_FIXED) + n_samples:
        return (
            f"the line has {counted(len(fields), 'field')} between tabs, not {len(_FIXED)} and "
            f"{counted(n_samples, 'sample')}"
        )
    if not re.fullmatch("[0-9]{1,18}", fields[1]):
        return f"the position {quoted(fields[1])} is not a whole number"
    if "" in fields:
        return f"field {fields.index('') + 1} is empty"
    if not re.fullmatch(_FORMAT, fields[8]):
        return f"the FORMAT {quoted(fields[8])} is not a list of names such as GT:AD"
    return f"{quoted(fields[0])} is not the name of a chromosome"


@contextmanager
def _open_bcf(source: Source, cyvcf2: Any, scratch: str) -> Iterator[Any]:
    if source.file is None:  # a pipe, whose first bytes are read already
        with open(scratch, "wb") as copy:
            copy.writelines(source.bcf or ())
    # By its descriptor, since htslib would take some names for addresses.
    with open(source.file or scratch, "rb", buffering=0) as stream:
        try:
            reader = cyvcf2.VCF(stream.fileno())
        except Exception:
            raise source.error(None, "the BCF file's header cannot be read", _DAMAGED) from None
        with closing(reader):
            yield reader


def _binary_variants(source: Source, reader: Any) -> Generator[tuple[int | None, Any], None, None]:
    with source.progress_bar(unit=" sites") as bar:
        for n_read in count(1):
            try:
                variant = next(reader, None)
            except Exception:
                raise source.error(None, f"record {n_read:,} is damaged", _DAMAGED) from None
            if variant is None:
                return
            source.check_length(n_read)
            bar.update()
            yield None, variant
