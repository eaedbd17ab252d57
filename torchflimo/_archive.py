"""The one file format: a ZIP archive of `header.json` and a `NAME.npy` for each tensor.

Nothing in it is pickled, so reading runs no code. docs/saved-files.md specifies it.
"""

import functools
import importlib.metadata
import json
import os
import platform
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import torch
from torch import Tensor

FORMAT_VERSION = 1
_FORMAT = "torchflimo"
_HEADER = "header.json"
# What zipfile, json and NumPy raise when bytes are missing or wrong.
_READ_ERRORS = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError),
    *(KeyError, RuntimeError, TypeError, ValueError),
)


class Archive(NamedTuple):
    kind: str
    content: dict[str, Any]  # JSON values
    tensors: Mapping[str, Tensor]
    versions: dict[str, str]


@functools.cache
def _installed_version() -> str:
    try:
        return importlib.metadata.version("torchflimo")
    except importlib.metadata.PackageNotFoundError:  # run from a checkout
        return "unknown"


def current_versions() -> dict[str, str]:
    return {
        "torchflimo": _installed_version(),
        "torch": str(torch.__version__),
        "numpy": np.__version__,
        "python": platform.python_version(),
    }


@contextmanager
def write_atomically(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """Whatever happens, `path` holds either what it held before or the whole new file."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot save to {path}: it is a folder or a device. Name a file.")
    partial = target.with_name(f".torchflimo-{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        if partial.exists():
            partial.unlink()


def write_archive(path: str | os.PathLike, archive: Archive) -> None:
    header = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "kind": archive.kind,
        "versions": archive.versions,
        "content": archive.content,
        "arrays": list(archive.tensors),
    }
    with write_atomically(path) as file, zipfile.ZipFile(file, "w") as members:
        members.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1, allow_nan=False))
        for name, tensor in archive.tensors.items():
            with members.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, tensor.numpy(force=True), allow_pickle=False)


def read_archive(path: str | os.PathLike) -> Archive:
    """Tensors are on the CPU. A damaged, foreign or newer file raises a ValueError."""
    with Path(path).expanduser().open("rb") as file:
        header = _read_header(file, path)
        try:
            with zipfile.ZipFile(file) as members:
                if (name := members.testzip()) is not None:
                    raise ValueError(f"the checksum of {name} is wrong")
                tensors = {name: _read_tensor(members, name) for name in header["arrays"]}
            return Archive(
                str(header["kind"]), dict(header["content"]), tensors, dict(header["versions"])
            )
        except _READ_ERRORS as error:
            raise damaged(path, error) from error


def _read_header(file: BinaryIO, path: str | os.PathLike) -> dict[str, Any]:
    beginning = file.read(30 + len(_HEADER))  # a ZIP member's name follows 30 bytes of fields
    try:
        with zipfile.ZipFile(file) as members:
            header = json.loads(members.read(_HEADER))
    except _READ_ERRORS as error:
        cut_short = len(beginning) < 30 + len(_HEADER) and b"PK".startswith(beginning[:2])
        if cut_short or beginning.endswith(_HEADER.encode()):
            raise damaged(path, "it is truncated or its header is corrupt") from error
        header = None
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a torchflimo file. Give a file written by .save().")
    version = header.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise damaged(path, f"its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the version {FORMAT_VERSION} that "
            "this torchflimo reads. Upgrade torchflimo."
        )
    return header


def _read_tensor(members: zipfile.ZipFile, name: str) -> Tensor:
    with members.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))


def damaged(path: str | os.PathLike, cause: object) -> ValueError:
    cause = f"{cause} is missing" if isinstance(cause, KeyError) else cause
    return ValueError(f"{path} is damaged ({cause}). Copy it again from its source, or remake it.")
