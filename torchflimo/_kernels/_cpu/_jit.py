"""From LLVM's assembly language to machine code in this process, through a cache on disk."""

import contextlib
import functools
import hashlib
import os
import stat
import sys
import threading
import uuid
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from .._program import UntraceableError
from ._emit import Module, emit_stages, symbol

_DIGEST_BYTES = 32
_MOST_FILES = 4096  # of some tens of kilobytes each
_lock = threading.RLock()  # LLVM's context is not safe between threads
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


class Library:
    """A module's machine code, which stays in memory for as long as this object does."""

    def __init__(self, module: Module, has_variables: bool = False) -> None:
        require_executable_memory()
        with _lock:
            for name, double in sorted(module.calls):
                _link(name, double)
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            code = _cached(module.text, has_variables)
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        with _lock:
            return int(self._engine.get_function_address(name))


def require_executable_memory() -> None:
    """LLVM does not report that it was refused, and to call its code would end the process."""
    try:
        llvm.check_jit_execution()
    except OSError as error:
        raise UntraceableError(
            "this process may not make memory executable, as under SELinux's deny_execmem or "
            "systemd's MemoryDenyWriteExecute"
        ) from error


@functools.cache
def _link(name: str, double: bool) -> Library:
    """Make a staged operation's function known to all later modules."""
    library = Library(emit_stages(name, double), has_variables=True)
    llvm.add_symbol(symbol(name, double), library.address(symbol(name, double)))
    return library


@functools.cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return (
        llvm.get_process_triple(),
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
    )


def _machine() -> Any:
    triple, processor, features = _host()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(processor, features, opt=1, jit=True)


def _compile(text: str, has_variables: bool) -> bytes:
    machine, module = _machine(), llvm.parse_assembly(text)
    module.triple, module.data_layout = _host()[0], str(machine.target_data)
    if has_variables:  # they move to registers; the rest was optimised before it was emitted
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_loop_rotate_pass()
        options = llvm.create_pipeline_tuning_options(speed_level=1)
        passes.run(module, llvm.create_pass_builder(machine, options))
    return bytes(machine.emit_object(module))


def _cached(text: str, has_variables: bool) -> bytes:
    """A file holds the digest of its name and its code, then the code. A damaged one is remade."""
    name = hashlib.sha256(repr((llvmlite.__version__, _host(), text)).encode()).hexdigest()
    folder = cache_folder()
    if folder is not None:
        with contextlib.suppress(OSError):
            stored = (folder / f"{name}.kernel").read_bytes()
            if stored[:_DIGEST_BYTES] == _seal(name, stored[_DIGEST_BYTES:]):
                return stored[_DIGEST_BYTES:]
    code = _compile(text, has_variables)
    if folder is not None:
        with contextlib.suppress(OSError):
            _store(folder / f"{name}.kernel", _seal(name, code) + code)
            _trim(folder)
    return code


def _store(file: Path, content: bytes) -> None:
    """Atomic, so that writers may race. Windows refuses to replace a file that another reads."""
    partial = file.with_stem(uuid.uuid4().hex)
    try:
        partial.write_bytes(content)
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


def _seal(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


@functools.cache
def _trim(folder: Path) -> None:
    """Once in a process, drop the older half of a full cache."""
    files = list(folder.glob("*.kernel"))
    if len(files) > _MOST_FILES:
        for file in sorted(files, key=lambda each: each.stat().st_mtime)[: len(files) // 2]:
            file.unlink()


def cache_folder() -> Path | None:
    """None if it is switched off, or if anyone else could plant code in it."""
    named = os.environ.get("TORCHFLIMO_CACHE")
    if named == "":
        return None
    try:
        usual = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
        folder = Path(named or Path(usual or Path.home() / ".cache") / "torchflimo") / "kernels"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.lstat()
    except (OSError, RuntimeError):  # the latter if there is no home
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        return None
    return folder if stat.S_ISDIR(status.st_mode) else None
