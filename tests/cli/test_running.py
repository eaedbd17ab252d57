import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import pytest

from torchflimo._cli import _fit, _running

FIT = "fit models.py:Lifetimes life.csv --wide columns --out -"


@pytest.fixture(autouse=True)
def lifetimes(run):
    Path("life.csv").write_text("a,b,c,d\n1,2,3,4\n2,3,4,5\n3,4,5,\n")


def test_a_local_worker_gets_its_share_of_the_threads_and_gives_the_same_result(run, monkeypatch):
    distributed = pytest.importorskip("distributed")
    alone, plan_job, limits = run(FIT).table, _fit.plan_job, set()

    def ask_the_workers(simulator, data, options, **how):
        assert isinstance(options["executor"], distributed.Client)
        limits.update(options["executor"].run(os.getenv, "OMP_NUM_THREADS").values())
        return plan_job(simulator, data, options, **how)

    monkeypatch.setattr(_fit, "plan_job", ask_the_workers)
    monkeypatch.setattr(_running, "torch", Mock(get_num_threads=lambda: 3, float64="float64"))
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.setenv(name, "1")  # so that what Dask leaves behind is undone
        monkeypatch.delenv(name)
    pd.testing.assert_frame_equal(run(f"{FIT} --workers 1").table, alone, atol=1e-12)
    assert limits == {"3"}


def test_a_scheduler_is_joined_by_its_address_and_lost_work_is_explained(run, monkeypatch):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        scheduler_kwargs={"dashboard": False},
        **local,
    ) as cluster:
        table = run(f"{FIT} --scheduler {cluster.scheduler_address}").table
        assert cluster.workers[0].state.executed_count > 0
        for error, words in [
            (distributed.KilledWorker("chunk", Mock(), 3), "--chunk-size"),
            (distributed.client.FutureCancelledError("chunk", "lost"), "scheduler went away"),
        ]:
            with monkeypatch.context() as patch:
                patch.setattr(_fit, "fit_job", Mock(side_effect=error))
                outcome = run(f"{FIT} --scheduler {cluster.scheduler_address}")
            assert (outcome.status, words in outcome.err) == (2, True)
    pd.testing.assert_frame_equal(table, run(FIT).table, atol=1e-12)


def test_an_interrupted_run_resumes(run, monkeypatch):
    plan_job = _fit.plan_job

    def interrupt_the_second_group(simulator, data, options, **how):
        if len(data) == 1:
            raise KeyboardInterrupt
        return plan_job(simulator, data, options, **how)

    with monkeypatch.context() as patch:
        patch.setattr(_fit, "plan_job", interrupt_the_second_group)
        outcome = run(f"{FIT} --checkpoint parts")
    assert (outcome.status, outcome.out) == (130, "")
    assert "resumes from parts" in outcome.err
    [chunk] = Path("parts").rglob("chunk-*")
    written = chunk.stat().st_mtime_ns
    assert run(f"{FIT} --checkpoint parts").out == run(FIT).out
    assert chunk.stat().st_mtime_ns == written
    assert "another run" in run(f"{FIT} --checkpoint parts --seed 1").err


@pytest.mark.parametrize(
    ("flag", "passed"), [("", "nothing"), ("--compile", True), ("--no-compile", False)]
)
def test_compile_is_passed_on_only_if_it_is_given(run, monkeypatch, flag, passed):
    monkeypatch.setattr(_fit, "plan_job", plan_job := Mock(side_effect=ValueError))
    run(f"{FIT} {flag}")
    assert plan_job.call_args.args[2].get("compile", "nothing") == passed


def test_the_file_behind_standard_input_is_not_overwritten(run, monkeypatch):
    with open("life.csv") as stream:
        monkeypatch.setattr(sys, "stdin", stream)
        assert "would overwrite an input" in run("fit gk - --out life.csv").err


@pytest.mark.skipif(sys.platform == "win32", reason="a closed pipe is another error there")
def test_standard_input_is_read_and_a_closed_pipe_loses_no_file():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "torchflimo", *FIT.replace("life.csv", "-").split()]
    done = subprocess.run(
        [*command, "--save", "fit.flimo"],
        input=Path("life.csv").read_text(),
        stdout=writer,
        stderr=subprocess.PIPE,
        text=True,
    )
    os.close(writer)
    assert done.returncode == 141, done.stderr
    assert "Traceback" not in done.stderr
    assert "Broken" not in done.stderr
    assert Path("fit.flimo").exists()
