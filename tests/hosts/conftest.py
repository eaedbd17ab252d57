import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest


@pytest.fixture
def in_a_process():
    """Runs a program that can import `toys` in a new Python, and returns the words it prints."""

    def run(program):
        done = subprocess.run(
            [sys.executable, "-c", textwrap.dedent(program)],
            capture_output=True,
            text=True,
            timeout=300,
            env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[1]), "OMP_NUM_THREADS": "2"},
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    return run
