"""Checkpoints of release 0.1.0 open and resume, whatever later releases change."""

import dataclasses
import shutil
from pathlib import Path

import pytest
import torch
from running.stored_runs import DATA, N_OBS, RUNS, Chaotic, Discrete, Smooth, run
from torchflimo.simulators import GAndK

import torchflimo
from torchflimo import _archive
from torchflimo._api import _jobs
from torchflimo._planning import Settings, _plan, _settings

STORED = Path(__file__).parents[1] / "storage" / "release-0.1.0"
NOTE = r"begun by another version of torchflimo \(0\.1\.0\)"
# Whether a small sample's fit succeeds is not the subject here.
pytestmark = pytest.mark.filterwarnings("ignore:.* failed with|The weights degenerate")


@pytest.fixture
def stored(tmp_path):
    return lambda name, state="unfinished": shutil.copytree(STORED / name / state, tmp_path / state)


@pytest.fixture(autouse=True)
def later_version(monkeypatch):
    monkeypatch.setattr(_archive, "_installed_version", lambda: "7.0.0")


def assert_kept(result, name, rows=slice(None)):
    """The stored rows come back exactly, under the settings that made them."""
    old = torchflimo.load(STORED / name / "result.flimo")
    assert result.method == old.method
    assert {name: result.settings[name] for name in old.settings} == old.settings
    for array in _archive.read_archive(STORED / name / "result.flimo").tensors:
        actual, expected = getattr(result, array)[rows], getattr(old, array)[rows]
        torch.testing.assert_close(actual, expected, rtol=1e-14, atol=0, equal_nan=True)
    return old


def resume(name, folder, **changes):
    with pytest.warns(UserWarning, match=NOTE):
        result = run(name, folder, **changes)
    return result, assert_kept(result, name, slice(2))


@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_opens_whole_without_a_note(name, stored):
    assert_kept(run(name, stored(name, "finished")), name)


@pytest.mark.parametrize("name", RUNS)
def test_an_unfinished_run_resumes_with_a_note(name, stored):
    folder = stored(name)
    result, old = resume(name, folder)
    assert (result.converged >= old.converged).all()
    if isinstance(result, torchflimo.Fit):
        moved = ((result.estimate - old.estimate).abs() > old.stderr).any(1)
        assert (result.loss[moved] < old.loss[moved]).all()  # only to a lower minimum
    assert_kept(run(name, folder), name, slice(2))  # now it is finished


def test_the_note_is_given_before_the_version_number_changes(stored, monkeypatch):
    monkeypatch.setattr(_archive, "_installed_version", lambda: "0.1.0")
    resume("smooth-fit", stored("smooth-fit"))


def choose_otherwise(monkeypatch):
    monkeypatch.setattr(_plan, "_DEFAULT_N_SIM", 77)
    monkeypatch.setattr(_plan, "_LEAST_N_COV", 700)
    monkeypatch.setattr(_plan, "choose_method", lambda *arguments: "nelder-mead")


@pytest.mark.parametrize("name", ["smooth-fit", "smooth-draws", "discrete-fit"])
def test_the_automatic_choices_stay_as_they_were(name, stored, monkeypatch):
    choose_otherwise(monkeypatch)
    resume(name, stored(name))


def test_a_checkpoint_of_this_release_serves_the_next(tmp_path, monkeypatch):
    first = run("smooth-fit", tmp_path, n_cov=1000)
    next(tmp_path.glob("chunk-*-2-4.flimo")).unlink()
    monkeypatch.setattr(_archive, "_installed_version", lambda: "8.0.0")
    choose_otherwise(monkeypatch)
    with pytest.raises(ValueError, match=r"n_cov \(was 1000, is now 700\)"):
        run("smooth-fit", tmp_path)
    with pytest.warns(UserWarning, match=r"\(7\.0\.0\).* remaining 2 of 4 data sets"):
        resumed = run("smooth-fit", tmp_path, n_cov=1000)
    assert resumed.settings == first.settings
    torch.testing.assert_close(resumed.estimate, first.estimate)


def test_a_bundled_model_may_change_its_defaults_and_its_guess(stored, monkeypatch):
    guess, model = GAndK.guess, GAndK(N_OBS, "octiles")
    monkeypatch.setattr(GAndK, "guess", lambda self, data: 1.01 * guess(self, data))
    model.defaults = {"n_sim": 40, "scheme": "sobol", "ftol": 1e-4}
    resume("bundled-fit", stored("bundled-fit"), simulator=model)


def test_a_new_option_counts_only_if_the_user_switches_it_on(stored, monkeypatch):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Later(Settings):
        polish: bool = True

    def fit(**options):
        options |= {"checkpoint": folder}
        return _jobs.run_fit(_jobs.plan_job(Smooth(), DATA, options, single=False))

    monkeypatch.setattr(_settings, "Settings", Later)
    folder = stored("smooth-fit", "finished")
    assert_kept(fit(), "smooth-fit")
    assert_kept(fit(polish=False), "smooth-fit")
    with pytest.raises(ValueError, match="polish"):
        fit(polish=True)


def test_an_array_that_stored_chunks_lack_is_neutral_there(stored):
    folder = stored("smooth-fit")
    [path] = folder.glob("chunk-*")
    chunk = _archive.read_archive(path)
    del chunk.tensors["nonlinearity"], chunk.tensors["n_iter"]
    _archive.write_archive(path, chunk)
    with pytest.warns(UserWarning, match=NOTE):
        fit = run("smooth-fit", folder)
    assert fit.nonlinearity.isnan().all(1).tolist() == [True, True, False, False]
    assert (fit.n_iter[:, 0] == 0).tolist() == [True, True, False, False]


def stretched(kind, factor):
    class Stretched(kind):
        def forward(self, theta, R):
            return super().forward(factor * theta, R)

    Stretched.__name__ = kind.__name__
    return Stretched()


@pytest.mark.parametrize("name", ["smooth-fit", "discrete-fit", "chaotic-fit"])
def test_other_rounding_is_no_change(name, stored):
    simulator = stretched(RUNS[name][0], 1 - 4 * torch.finfo(torch.float64).eps)
    assert_kept(run(name, stored(name, "finished"), simulator=simulator), name)


@pytest.mark.parametrize(
    ("name", "change", "named"),
    [
        ("smooth-fit", {"simulator": stretched(Smooth, 1.0001)}, "the simulator and"),
        ("discrete-fit", {"simulator": stretched(Discrete, 1.01)}, "the simulator and"),
        ("chaotic-fit", {"simulator": stretched(Chaotic, 0.99)}, "the simulator and"),
        ("bundled-fit", {"simulator": GAndK(N_OBS)}, "simulator.octiles"),
        ("discrete-fit-with-summary", {"summary": None}, "summary"),
        ("smooth-fit", {"data": DATA + 1}, "differs in: data"),
        ("discrete-draws", {"seed": 1}, "Pass seed=0"),
        ("smooth-draws", {"prior": None}, "prior"),
        ("smooth-fit", {"n_sim": 51}, "n_sim"),
        ("smooth-fit", {"method": "secant"}, "method"),
        ("smooth-fit", {"distance": "absolute"}, "distance"),
        *(
            ("smooth-fit-with-options", {name: None}, name)
            for name in RUNS["smooth-fit-with-options"][1]
        ),
    ],
)
def test_a_change_by_the_user_is_still_refused(name, change, named, stored):
    with pytest.raises(ValueError, match=named):
        run(name, stored(name), **change)
