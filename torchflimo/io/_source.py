"""An input file as a stream of lines: the one place that decompresses and decodes."""

import codecs
import gzip
import io
import os
import re
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import IO, Any

from ._errors import DataFileError, PathLike, quoted

_BLOCK_BYTES = 1 << 20
_LINE_END = re.compile(r"\r+\n|\r")
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"%PDF": "a PDF document",
}


@dataclass
class Source:
    """An open file: its `lines` without their ends, or the bytes of a `workbook`."""

    path: str
    lines: Iterator[str] = field(default_factory=lambda: iter(()))
    workbook: IO[bytes] | None = None
    notes: list[str] = field(default_factory=list)

    def peek(self, n_lines: int) -> list[str]:
        head = list(islice(self.lines, n_lines))
        self.lines = chain(head, self.lines)
        return head

    def error(self, line: int | None, cause: str, remedy: str) -> DataFileError:
        return DataFileError(self.path, line, cause, remedy)


@contextmanager
def open_source(path: PathLike, encoding: str | None = None) -> Iterator[Source]:
    """Tell the kind of file from its first bytes. It is read once, so a pipe serves too."""
    source = Source(os.fspath(path))
    with ExitStack() as stack:
        try:
            stream: Any = stack.enter_context(open(os.path.expanduser(path), "rb"))
            if stream.peek(2).startswith(b"\x1f\x8b"):
                stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
            first = stream.read(_BLOCK_BYTES)
            for signature, kind in _UNREADABLE.items():
                if first.startswith(signature):
                    raise source.error(
                        None, f"the file is {kind}", "Save it as CSV or .xlsx, plain or gzipped"
                    )
            if first.startswith(b"PK\x03\x04"):
                source.workbook = io.BytesIO(first + stream.read())
            else:
                blocks = chain([first], iter(lambda: stream.read(_BLOCK_BYTES), b""), [b""])
                texts = _decode(source, blocks, _marked_encoding(first, encoding))
                source.lines = _split_lines(source, texts)
            yield source
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise source.error(
                None, "the gzip data are cut short or damaged", "Copy or download the file again"
            ) from error
        except OSError as error:
            cause = (error.strerror or str(error)).lower()
            raise source.error(None, cause, "Give the path of a readable file") from error


def _marked_encoding(first: bytes, given: str | None) -> str | None:
    for mark, encoding in _MARKS:
        if first.startswith(mark):
            return encoding
    # UTF-16 without a mark: in a table, nearly every other byte is zero.
    even, odd = first[0:400:2], first[1:400:2]
    if given is None and odd.count(0) > len(odd) / 2 and not even.count(0) > len(even) / 10:
        return "utf-16-le"
    if given is None and even.count(0) > len(even) / 2 and not odd.count(0) > len(odd) / 10:
        return "utf-16-be"
    return given


def _decode(source: Source, blocks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    try:
        "".encode(encoding or "utf-8")  # Also refuses codecs that are not for text.
        make_decoder = codecs.getincrementaldecoder(encoding or "utf-8")
    except LookupError:
        raise source.error(
            None, f"{quoted(str(encoding))} is no known encoding", "Try `encoding=cp1252`"
        ) from None
    decoder = make_decoder("strict" if encoding else "surrogateescape")
    line, noted = 1, False
    for block in blocks:
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                line += error.object.count(b"\n", 0, error.start)
            raise source.error(
                line,
                f"the text is not valid {encoding}",
                "Save the file again as UTF-8, or name its encoding with `encoding=NAME`",
            ) from error
        # Legacy code pages agree on digits and separators, so only names can come out wrong.
        if not text.isascii() and (stray := _NOT_UTF8.search(text)):
            if not noted:
                at_fault = line + text.count("\n", 0, stray.start())
                source.notes.append(
                    f"Bytes that are not UTF-8, from line {at_fault}, were read as Windows-1252. "
                    "If names look wrong, give `encoding=NAME`."
                )
            text, noted = _NOT_UTF8.sub(_as_legacy_text, text), True
        line += text.count("\n")
        yield text


def _as_legacy_text(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace")


def _split_lines(source: Source, texts: Iterator[str]) -> Iterator[str]:
    rest, n_lines = "", 0
    for text in texts:
        # Files joined with cat carry a byte-order mark in the middle.
        text = unicodedata.normalize("NFC", rest + text.replace("\ufeff", ""))
        whole = text.rstrip("\r")  # The \n of a final \r may open the next block.
        held = text[len(whole) :]
        if "\r" in whole:
            whole = _LINE_END.sub("\n", whole)
        if "\0" in whole:
            raise source.error(
                n_lines + 1 + whole.count("\n", 0, whole.index("\0")),
                "the file holds binary data, not text",
                "Save it as CSV or .xlsx",
            )
        *lines, rest = whole.split("\n")
        rest += held
        n_lines += len(lines)
        yield from lines
    if rest:
        yield rest.rstrip("\r")
