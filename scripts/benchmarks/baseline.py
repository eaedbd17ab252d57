"""The last release, unpacked from this repository's history to be timed beside the present code."""

import io
import subprocess
import tempfile
import zipfile
from pathlib import Path

COMMIT, NAME = "1982571", "0.2.0"
ROOT = Path(__file__).resolve().parents[2]


def unpack() -> Path:
    """The folder with the release's package, laid out as installed, and its examples."""
    folder = ROOT / "build" / f"baseline-{COMMIT}"
    if not folder.exists():
        folder.parent.mkdir(exist_ok=True)
        # Moved into place only when whole, so that an interrupted run leaves nothing behind.
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            tree = Path(scratch, "tree")
            _archive("torchflimo", "simulators", "examples").extractall(tree)
            (tree / "simulators").rename(tree / "torchflimo" / "simulators")
            try:
                tree.rename(folder)
            except OSError:
                if not folder.exists():  # otherwise another run was quicker
                    raise
    return folder


def _archive(*paths: str) -> zipfile.ZipFile:
    command = ["git", "-C", str(ROOT), "archive", "--format=zip", COMMIT, *paths]
    try:
        done = subprocess.run(command, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise LookupError(
            f"Release {NAME} is taken from commit {COMMIT}, which git cannot find in {ROOT}. "
            "Run this in a clone with its whole history (git fetch --unshallow)."
        ) from error
    return zipfile.ZipFile(io.BytesIO(done.stdout))
