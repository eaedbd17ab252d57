"""The cache of machine code on disk."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from torchflimo._kernels._cpu import _jit

TEXT = "define i64 @answer() { ret i64 42 }"
posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX permissions")


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHFLIMO_CACHE", str(tmp_path))
    done, compile_ = [], _jit._compile

    def counting(*arguments):
        done.append(arguments)
        with _jit._lock:
            return compile_(*arguments)

    monkeypatch.setattr(_jit, "_compile", counting)
    return done


def test_code_is_compiled_once(compilations):
    assert _jit._cached(TEXT, False) == _jit._cached(TEXT, False)
    assert len(compilations) == 1
    assert _jit._cached(TEXT.replace("42", "43"), False) != _jit._cached(TEXT, False)


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:-1] + b"\xff"])
def test_a_damaged_file_is_remade(damage, compilations, tmp_path):
    code = _jit._cached(TEXT, False)
    (file,) = (tmp_path / "kernels").iterdir()
    whole = file.read_bytes()
    file.write_bytes(damage(whole))
    assert _jit._cached(TEXT, False) == code
    assert (len(compilations), file.read_bytes()) == (2, whole)


def test_writers_may_race(compilations, tmp_path):
    with ThreadPoolExecutor(8) as pool:
        codes = set(pool.map(lambda _: _jit._cached(TEXT, False), range(32)))
    assert len(codes) == len(list((tmp_path / "kernels").iterdir())) == 1


@posix
def test_the_folder_is_private_or_unused(compilations, tmp_path):
    _jit._cached(TEXT, False)
    assert (tmp_path / "kernels").stat().st_mode & 0o777 == 0o700
    os.chmod(tmp_path / "kernels", 0o770)
    _jit._cached(TEXT, False)
    assert len(compilations) == 2


@pytest.mark.parametrize("setting", ["", "a file"])
def test_without_a_folder_it_compiles_each_time(setting, compilations, tmp_path, monkeypatch):
    (tmp_path / "a file").touch()
    monkeypatch.setenv("TORCHFLIMO_CACHE", setting and str(tmp_path / setting))
    assert _jit._cached(TEXT, False) == _jit._cached(TEXT, False)
    assert len(compilations) == 2
