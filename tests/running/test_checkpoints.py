import errno
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from storage.models import LABELS, Watched, assert_same, draw, fit, lifetimes
from torch.distributions import Exponential

import torchflimo
from torchflimo._running._backlog import Backlog, Span


@pytest.fixture(scope="module")
def unbroken(device):
    return fit(device=device)


def interrupt_at(label):
    def action(labels):
        if label in labels:
            raise KeyboardInterrupt

    return action


def resume(folder, run=fit, **options):
    """The result, and the data sets that had to be computed."""
    computed = []
    return run(computed.extend, checkpoint=folder, **options), sorted(computed)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_killed_run_resumes(tmp_path, unbroken, device):
    script = (
        "import sys, functools; from storage.models import die_once_at, fit; "
        "fit(functools.partial(die_once_at, 7, sys.argv[2]), checkpoint=sys.argv[1], chunk_size=3)"
    )
    command = [sys.executable, "-c", script, tmp_path / "run", tmp_path / "died"]
    killed = subprocess.run(command, cwd=Path(__file__).parents[1], check=False)
    assert killed.returncode == -signal.SIGKILL
    resumed, computed = resume(tmp_path / "run", chunk_size=4, device=device)
    assert computed == list(range(6, 12))
    assert_same(resumed, unbroken)


def test_an_interrupted_run_resumes_on_workers_and_a_finished_one_is_read(
    tmp_path, unbroken, device
):
    with pytest.raises(KeyboardInterrupt):
        fit(interrupt_at(5), checkpoint=tmp_path, chunk_size=4, device=device)
    with ThreadPoolExecutor(2) as pool:
        resumed, computed = resume(tmp_path, executor=pool, device=device)
    assert computed == list(range(4, 12))
    assert_same(resumed, unbroken)
    again, computed = resume(tmp_path, chunk_size=1, device=device)
    assert computed == []
    assert_same(again, unbroken)


@pytest.mark.filterwarnings("ignore:For .* far from normal")
def test_draws_resume_inside_a_data_set_and_only_with_their_prior(tmp_path, device):
    options = {"prior": Exponential(0.5), "device": device}
    with pytest.raises(KeyboardInterrupt):
        draw(interrupt_at(9), checkpoint=tmp_path, chunk_size=21, **options)
    resumed, computed = resume(tmp_path, draw, **options)
    assert computed == [8, 9, 10, 11]
    assert_same(resumed, draw(**options))
    for change, named in [
        ({"prior": Exponential(0.51)}, "prior"),
        ({"prior": None}, "prior"),
        ({"n_samples": 6}, "was 60 .*draws, is now 72 .*draws"),
    ]:
        with pytest.raises(ValueError, match=named):
            draw(checkpoint=tmp_path, **options | change)


class Stretched(Watched):
    def forward(self, theta, R):
        return 1.00001 * super().forward(theta, R)


class Guessing(Watched):
    def guess(self, data):
        return torch.ones_like(data[:, :2])


def nudged(tensor):
    tensor = tensor.clone()
    tensor.view(-1)[-1] += 1
    return tensor


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    fit(checkpoint=folder)
    return folder


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"data": nudged(lifetimes())}, "differs in: data\\."),
        ({"context": {"label": nudged(LABELS["label"])}}, r"context\['label'\]"),
        ({"init": [2.0, 1.0]}, "init"),
        ({"init": "random"}, "init"),
        ({"R": torchflimo.draw_uniforms(1, 4, 20, seed=0)}, " R\\. Undo"),
        ({"bounds": {"shape": (0.3, 20.0)}}, r"bounds\['shape'\] \(was \(0.2, 20.0\)"),
        ({"seed": 1}, r"seed \(was 0, is now 1\)\. Pass seed=0"),
        ({"n_sim": 5}, r"n_sim \(was 4, is now 5\)"),
        ({"dtype": torch.float32}, "dtype"),
        ({"uncertainty": False}, "uncertainty"),
        ({"simulator": Stretched()}, "the simulator and its summary return"),
        ({"simulator": Guessing()}, "guess"),
    ],
)
def test_another_run_is_refused_by_name(finished, change, named):
    before = contents(finished)
    with pytest.raises(ValueError, match=named):
        fit(checkpoint=finished, **change)
    assert contents(finished) == before


def test_the_same_values_in_another_container_are_the_same_data(finished):
    assert resume(finished, data=lifetimes().tolist(), chunk_size=2)[1] == []
    assert resume(finished, data=lifetimes().T.contiguous().T, chunk_size=2)[1] == []


def test_changed_attributes_weights_and_functions_are_refused(tmp_path):
    def run(cutoff=1e9, weight=1.0, power=2):
        simulator = Watched()
        simulator.cutoff = cutoff
        simulator.register_buffer("weight", torch.tensor([1.0, weight]))
        fit(simulator=simulator, penalty=lambda theta: theta[:, 0] ** power, checkpoint=tmp_path)

    run()
    run()
    for change, named in [
        ({"cutoff": 5.5}, r"simulator.cutoff \(was 1000000000, is now 5.5\)"),
        ({"weight": 2.0}, "simulator.weight"),
        ({"power": 4}, "penalty"),
    ]:
        with pytest.raises(ValueError, match=named):
            run(**change)


def test_without_a_seed_the_stored_one_is_taken(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        fit(interrupt_at(6), checkpoint=tmp_path, chunk_size=6, seed=None)
    resumed, computed = resume(tmp_path, seed=None, chunk_size=6)
    assert computed == list(range(6, 12))
    assert_same(resumed, fit(seed=resumed.settings["seed"]))


def test_a_call_counter_is_no_change(tmp_path):
    class Counting(Watched):
        calls = 0

        def forward(self, theta, R):
            self.calls += 1
            return super().forward(theta, R)

    simulator = Counting()
    first = fit(simulator=simulator, checkpoint=tmp_path)
    assert_same(fit(simulator=simulator, checkpoint=tmp_path), first)


def test_chunks_cut_short_by_the_time_limit_are_not_kept(tmp_path, unbroken, device, monkeypatch):
    clock = time.time

    def run_out_of_time(labels):
        if 4 in labels:
            monkeypatch.setattr(time, "time", lambda: clock() + 1e6)

    with pytest.warns(UserWarning, match="time"):
        fit(run_out_of_time, checkpoint=tmp_path, chunk_size=4, time_limit=1e5, device=device)
    resumed, computed = resume(tmp_path, device=device)
    assert computed == list(range(4, 12))
    assert_same(resumed, unbroken)


def test_a_damaged_chunk_is_computed_again_and_other_files_are_left(tmp_path, unbroken, device):
    others = {"notes.txt": b"mine", "chunk-0123456789abcdef-0-4.flimo": b"of another run"}
    for name, content in others.items():
        (tmp_path / name).write_bytes(content)
    fit(checkpoint=tmp_path, chunk_size=4, device=device)
    [chunk] = tmp_path.glob("chunk-*-4-8.flimo")
    chunk.write_bytes(chunk.read_bytes()[:-40])
    with pytest.warns(UserWarning, match=chunk.name):
        resumed, computed = resume(tmp_path, chunk_size=3, device=device)
    assert computed == [4, 5, 6, 7]
    assert_same(resumed, unbroken)
    assert others.items() <= contents(tmp_path).items()


def test_a_full_disk_loses_one_chunk(tmp_path, unbroken, device, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_disk(labels):
        if 8 in labels:
            monkeypatch.setattr(os, "fsync", full)

    with pytest.raises(OSError, match="run again to resume"):
        fit(fill_disk, checkpoint=tmp_path, chunk_size=4, device=device)
    monkeypatch.undo()
    assert len(contents(tmp_path)) == 3
    resumed, computed = resume(tmp_path, device=device)
    assert computed == [8, 9, 10, 11]
    assert_same(resumed, unbroken)


def test_a_file_in_the_way_is_refused_and_kept(tmp_path):
    file = tmp_path / "torchflimo-checkpoint.flimo"
    file.write_text("Something else altogether, under an unlucky name.")
    with pytest.raises(ValueError, match="must name a folder"):
        fit(checkpoint=file)
    with pytest.raises(ValueError, match="not a torchflimo file"):
        fit(checkpoint=tmp_path)
    assert file.read_text().startswith("Something else")


@given(
    st.lists(st.tuples(st.integers(0, 29), st.integers(1, 9))),
    st.integers(1, 40),
    st.lists(st.booleans()),
)
def test_the_backlog_hands_out_each_missing_unit_once(done, size, failures):
    finished = [Span(start, min(30, start + length)) for start, length in done]
    backlog, handed = Backlog(30, size, finished), []
    while backlog:
        span = backlog.take()
        if span.length > 1 and failures and failures.pop():
            backlog.halve(span)
        else:
            handed += range(*span)
    assert handed == sorted(set(range(30)).difference(*(range(*span) for span in finished)))
