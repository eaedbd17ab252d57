import io
import json
import math
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from storage.models import draw, fit
from toys import close

import torchflimo
from torchflimo._archive import read_archive
from torchflimo._running import recorded_seed

# Written by format version 1. They are never made again: every release must read them.
VERSION_1 = Path(__file__).parent / "version-1"
FIT = (VERSION_1 / "fit.flimo").read_bytes()


def assert_identical(actual, expected):
    assert type(actual) is type(expected)
    for name in ("names", "bounds", "method", "settings", "versions"):
        assert getattr(actual, name) == getattr(expected, name)
    torch.testing.assert_close(
        actual._tensors(), expected._tensors(), rtol=0, atol=0, equal_nan=True
    )
    assert repr(actual) == repr(expected)


def rewritten(path, header=None, **members):
    """The stored fit, with other header entries or members."""
    with zipfile.ZipFile(io.BytesIO(FIT)) as old, zipfile.ZipFile(path, "w") as new:
        new.writestr(
            "header.json", json.dumps(json.loads(old.read("header.json")) | (header or {}))
        )
        for name in old.namelist()[1:]:
            new.writestr(name, members.get(name.removesuffix(".npy"), old.read(name)))
    return path


@pytest.mark.parametrize(
    ("run", "options"),
    [
        (fit, {"trace": True, "n_restarts": 2, "bounds": {"scale": (0.01, math.inf)}}),
        (fit, {"uncertainty": False, "dtype": torch.float32, "seed": np.int64(5)}),
        (draw, {"bounds": {"shape": (1.5, 1.5)}}),
    ],
)
def test_results_come_back_exactly(run, options, tmp_path, device):
    result = run(device=device, **options)
    for each in (result, result[1]):
        each.save(tmp_path / "result")
        assert_identical(torchflimo.load(tmp_path / "result", device=device), each)
    assert os.listdir(tmp_path) == ["result"]
    assert result.versions["torch"] == torch.__version__


def test_results_of_version_1_are_read():
    stored = torchflimo.load(VERSION_1 / "fit.flimo")
    close(stored.estimate, [[1.0], [2.0]])
    assert stored.bounds == {"mean": (-math.inf, 100.0)}
    assert (stored.settings["seed"], stored.versions["torchflimo"]) == (7, "0.1.0")
    assert list(stored.to_frame()["status"]) == ["converged"] * 2
    draws = torchflimo.load(VERSION_1 / "draws.flimo")
    close(draws.theta, [[1.0], [1.0]])
    close(draws.weights, [0.5, 0.5])


@pytest.mark.parametrize(
    ("kind", "summaries"),
    [("sample", [0.3387576, 0.8120103]), ("series", [-0.0086003, -0.7995201])],
)
def test_networks_of_version_1_compute_what_they_did(kind, summaries):
    y = 5 * torch.arange(80.0).double().square().sin().view(40, 2)
    close(torchflimo.load(VERSION_1 / f"{kind}-network.flimo")(y), summaries, atol=1e-5)


def test_a_checkpoint_of_version_1_is_read():
    assert recorded_seed(VERSION_1 / "checkpoint") == 7
    [chunk] = (VERSION_1 / "checkpoint").glob("chunk-*")
    close(read_archive(chunk).tensors["estimate"], [[1.0], [2.0]])
    with pytest.raises(ValueError, match="part of a checkpoint"):
        torchflimo.load(chunk)


def test_numpy_and_json_alone_read_a_file():
    with np.load(VERSION_1 / "fit.flimo", allow_pickle=False) as file:
        header = json.loads(file["header.json"], parse_constant=pytest.fail)
        assert header["content"]["bounds"] == [["-inf", 100.0]]
        np.testing.assert_allclose(file["estimate"], [[1.0], [2.0]])


@given(length=st.integers(0, len(FIT) - 1))
def test_a_truncated_file_is_refused(length, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "truncated"
    path.write_bytes(FIT[:length])
    with pytest.raises(ValueError, match="truncated is damaged"):
        torchflimo.load(path)


def test_a_wrong_byte_is_refused_or_harmless(tmp_path):
    original, refused = torchflimo.load(VERSION_1 / "fit.flimo"), 0
    positions = range(0, len(FIT), 17)
    for position in positions:
        content = bytearray(FIT)
        content[position] ^= 1 << position % 8
        (tmp_path / "file").write_bytes(content)
        try:
            loaded = torchflimo.load(tmp_path / "file")
        except ValueError:
            refused += 1
        else:  # a date or a spare field of the ZIP container
            assert_identical(loaded, original)
    assert refused > len(positions) / 2


def test_newer_and_incomplete_files_are_refused(tmp_path):
    for header, message in [
        ({"format_version": 2}, "format version 2, newer .* Upgrade"),
        ({"kind": "forecast"}, "'forecast', which this torchflimo does not know"),
        ({"arrays": ["theta", "status"]}, "damaged"),
        ({"content": {}}, "'names' is missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            torchflimo.load(rewritten(tmp_path / "file", header))


def test_foreign_files_are_refused(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    np.savez(tmp_path / "arrays.npz", theta=[1.0])
    torch.save({"theta": torch.ones(1)}, tmp_path / "tensors.pt")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="not a torchflimo file"):
            torchflimo.load(path)
    with pytest.raises(FileNotFoundError):
        torchflimo.load(tmp_path / "absent")


def test_a_pickled_array_is_never_opened(tmp_path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="allow_pickle"):
        torchflimo.load(rewritten(tmp_path / "file", loss=pickled.getvalue()))


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file(failure, tmp_path, monkeypatch):
    def fail(*arguments, **options):
        raise failure

    result = torchflimo.load(VERSION_1 / "fit.flimo")
    (tmp_path / "file").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(type(failure)):
        result.save(tmp_path / "file")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_saving_follows_links_and_names_a_bad_path(tmp_path):
    result = torchflimo.load(VERSION_1 / "fit.flimo")
    with pytest.raises(ValueError, match="folder"):
        result.save(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"absent.fit"):
        result.save(tmp_path / "absent" / "fit")
    (tmp_path / "link").symlink_to(tmp_path / "real")
    result.save(tmp_path / "link")
    assert_identical(torchflimo.load(tmp_path / "real"), result)
