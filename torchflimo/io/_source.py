"""An input file as a stream of lines: the one place that opens and decompresses."""

import gzip
import io
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import chain
from typing import IO, Any

from . import _foreign
from ._errors import DataFileError, PathLike
from ._limits import MOST_SITES
from ._text import decode, marked_encoding, split_lines

STANDARD_INPUT = "<stdin>"  # a path that stands for it on every system

_BLOCK_BYTES = 1 << 20
_PEEKED_CHARACTERS = 4_000_000  # enough to tell a layout, unless they are under _FEWEST_LINES
_FEWEST_LINES = 5
_SECONDS_BEFORE_PROGRESS = 2.0
_GZIP, _ZIP, _BCF = b"\x1f\x8b", b"PK\x03\x04", b"BCF\x02"
# bgzip writes many small gzip members, and this empty one last. A file cut between two is valid.
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")


@dataclass
class Source:
    """An open file: its `lines` without their ends, or the bytes of a `workbook` or a `bcf`.

    `file` is its path if it can be opened a second time, which a pipe cannot.
    """

    path: str
    file: str | None = None
    lines: Iterator[str] = field(default_factory=lambda: iter(()))
    workbook: IO[bytes] | None = None
    bcf: Iterator[bytes] | None = None
    notes: list[str] = field(default_factory=list)
    most_lines: int = MOST_SITES
    progress: bool | None = False
    last_line_is_open: bool = False  # known once all are read

    def peek(self, n_lines: int) -> list[str]:
        """The first lines, or fewer if they are very long. They stay in `lines`."""
        head, length = [], 0
        for line in self.lines:
            head.append(line)
            length += len(line)
            if len(head) >= (n_lines if length < _PEEKED_CHARACTERS else _FEWEST_LINES):
                break
        self.lines = chain(head, self.lines)
        return head

    def error(self, line: int | None, cause: str, remedy: str) -> DataFileError:
        return DataFileError(self.path, line, cause, remedy)

    def check_length(self, n_lines: int) -> None:
        if n_lines > self.most_lines:
            cause = f"the file has more lines than the limit of {self.most_lines:,}"
            raise self.error(None, cause, "Split it into several files")

    def count_lines_ahead(self) -> None:
        """Refuse a file of too many lines now: to count them is far quicker than to read them."""
        if self.file is None or self.workbook is not None:
            return
        with open(self.file, "rb") as raw:
            n_lines = 0
            for block in _blocks(self, raw):
                n_lines += block.count(b"\n")
                self.check_length(n_lines)

    def progress_bar(self, **options: Any) -> Any:
        """Unless `progress` decides, it shows on a terminal once reading has taken a while."""
        from tqdm.auto import tqdm

        return tqdm(
            desc="Reading",
            unit_scale=True,
            leave=False,
            delay=0.0 if self.progress else _SECONDS_BEFORE_PROGRESS,
            disable=None if self.progress is None else not self.progress,
            **options,
        )


@contextmanager
def open_source(
    path: PathLike, encoding: str | None = None, progress: bool | None = False
) -> Iterator[Source]:
    """Tell the kind of file from its first bytes. One pass is enough, so a pipe serves too."""
    source, first = Source(os.fspath(path), progress=progress), b""
    with ExitStack() as stack:
        try:
            raw = _open(source, stack)
            blocks = _blocks(source, raw)
            first = next(blocks, b"")
            if foreign := _foreign.by_signature(first):
                raise source.error(None, f"the file is {foreign.kind}", foreign.remedy)
            blocks = chain([first], _with_progress(source, raw, blocks, stack), [b""])
            if first.startswith(_ZIP):
                source.workbook = io.BytesIO(b"".join(blocks))
            elif first.startswith(_BCF):
                source.bcf = blocks
            else:
                texts = decode(source, blocks, marked_encoding(first, encoding))
                source.lines = split_lines(source, texts)
            yield source
        except DataFileError as error:
            if error.path == source.path and (foreign := _foreign.by_text(first)):
                cause = f"the file looks like {foreign.kind}, which is not read"
                raise source.error(None, cause, foreign.remedy) from error
            raise
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise source.error(
                None, "the gzip data are cut short or damaged", "Copy or download the file again"
            ) from error
        except OSError as error:
            cause = (error.strerror or str(error)).lower()
            raise source.error(None, cause, "Give the path of a readable file") from error


def _open(source: Source, stack: ExitStack) -> Any:
    if source.path == STANDARD_INPUT:
        return sys.stdin.buffer
    path = os.path.expanduser(source.path)
    # To open /dev/stdin again may share its place in the file.
    if os.path.isfile(path) and not path.startswith("/dev/"):
        source.file = path
    return stack.enter_context(open(path, "rb"))


def _blocks(source: Source, raw: Any) -> Iterator[bytes]:
    """Decompressed. A cut bgzip file is refused at once, or at its end if it is a pipe."""
    if not raw.peek(2).startswith(_GZIP):
        yield from iter(lambda: raw.read(_BLOCK_BYTES), b"")
        return
    ends = _Ends(raw)
    if source.file is not None:
        ends.read(len(_BGZF_END))
        raw.seek(max(0, os.path.getsize(source.file) - len(_BGZF_END)))
        ends.read(len(_BGZF_END))
        ends.refuse_cut_bgzip(source)
        raw.seek(0)
    stream = gzip.GzipFile(fileobj=ends, mode="rb")  # type: ignore[call-overload]
    yield from iter(lambda: stream.read(_BLOCK_BYTES), b"")
    ends.refuse_cut_bgzip(source)


class _Ends:
    """A stream that remembers its first and last bytes."""

    def __init__(self, raw: IO[bytes]) -> None:
        self._raw, self._first, self._last = raw, b"", b""

    def read(self, size: int) -> bytes:
        data, length = self._raw.read(size), len(_BGZF_END)
        self._first += data[: length - len(self._first)]
        self._last = (self._last + data[-length:])[-length:]
        return data

    def refuse_cut_bgzip(self, source: Source) -> None:
        is_bgzip = all(self._first[at] == _BGZF_END[at] for at in (slice(4), slice(12, 16)))
        if is_bgzip and self._last != _BGZF_END:
            cause = "the file is cut short: bgzip's last block is missing"
            raise source.error(None, cause, "Copy or download it again")


def _with_progress(
    source: Source, raw: IO[bytes], blocks: Iterator[bytes], stack: ExitStack
) -> Iterator[bytes]:
    bar = None
    for block in blocks:
        if bar is None:
            total = None if source.file is None else os.path.getsize(source.file)
            bar = stack.enter_context(source.progress_bar(total=total, unit="B"))
        bar.update(len(block) if source.file is None else raw.tell() - bar.n)
        yield block
