"""Blocks of bytes to lines of text: the one place that decodes."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from typing import Protocol

from ._errors import DataFileError, quoted
from ._limits import LONGEST_LINE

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


class Reporter(Protocol):
    """The file being read, as far as decoding has to speak of it."""

    notes: list[str]
    last_line_is_open: bool

    def error(self, line: int | None, cause: str, remedy: str) -> DataFileError: ...

    def check_length(self, n_lines: int) -> None: ...


def marked_encoding(first: bytes, given: str | None) -> str | None:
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


def decode(source: Reporter, blocks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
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


def split_lines(source: Reporter, texts: Iterator[str]) -> Iterator[str]:
    unfinished: list[str] = []  # the pieces of a line that spans blocks
    n_lines = 0
    for text in texts:
        # Files joined with cat carry a byte-order mark in the middle.
        unfinished.append(text.replace("\ufeff", ""))
        if "\n" not in text and "\r" not in text and "\0" not in text:
            if sum(map(len, unfinished)) > LONGEST_LINE:
                cause = f"the line is longer than the limit of {LONGEST_LINE:,} characters"
                raise source.error(n_lines + 1, cause, "Put the values in rows")
            continue
        text = unicodedata.normalize("NFC", "".join(unfinished))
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
        unfinished = [rest + held]
        n_lines += len(lines)
        source.check_length(n_lines)
        yield from lines
    if rest := unicodedata.normalize("NFC", "".join(unfinished)):
        source.last_line_is_open = not rest.endswith("\r") and not rest.isspace()
        yield from _LINE_END.split(rest.rstrip("\r"))
