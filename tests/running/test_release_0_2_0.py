"""What release 0.2.0 stored opens whole and resumes, whatever later releases change."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from running.runs_of_0_2_0 import LABELS, RUNS, answers, run, run_single
from running.stored_runs import DATA, Smooth

import torchflimo
from torchflimo import _archive

STORED = Path(__file__).parents[1] / "storage" / "release-0.2.0"
ANSWERS = json.loads((STORED / "answers.json").read_text())
SUMMARY = ANSWERS.pop("summary")
# Whether a small sample's fit succeeds is not the subject here.
pytestmark = pytest.mark.filterwarnings("ignore:.* failed with|The weights degenerate")


@pytest.fixture
def stored(tmp_path):
    return lambda name, state: shutil.copytree(STORED / name / state, tmp_path / state)


@pytest.fixture(autouse=True)
def later_version(monkeypatch):
    monkeypatch.setattr(_archive, "_installed_version", lambda: "7.0.0")


def assert_kept(result, name, rows=slice(None)):
    """Every stored array comes back, under the settings that made it."""
    old = _archive.read_archive(STORED / f"{name}.flimo")
    settings = old.content["settings"]
    assert (list(result.names), result.method) == (old.content["names"], old.content["method"])
    assert {key: result.settings[key] for key in settings} == settings
    for array, expected in old.tensors.items():
        actual = getattr(result, array)
        if array == "trace":  # it is cut after the longest descent, which may be a new row's
            steps = min(actual.shape[-2], expected.shape[-2])
            actual, expected = actual[..., :steps, :], expected[..., :steps, :]
        if actual.ndim:
            actual, expected = actual[rows], expected[rows]
        torch.testing.assert_close(actual.cpu(), expected, rtol=1e-14, atol=0, equal_nan=True)


@pytest.mark.parametrize("name", ANSWERS)
def test_a_result_opens_whole_and_gives_the_answers_that_it_gave(name, tmp_path):
    result = torchflimo.load(STORED / f"{name}.flimo")
    assert result.versions["torchflimo"] == "0.2.0"
    assert_kept(result, name)
    for key, actual in answers(result).items():
        expected = torch.tensor(ANSWERS[name][key], dtype=actual.dtype)
        torch.testing.assert_close(actual.cpu(), expected, equal_nan=True)
    assert result.names[0] in repr(result)
    assert result.names[0] in result.to_frame()
    result.save(tmp_path / "again")
    assert_kept(torchflimo.load(tmp_path / "again"), name)


def test_labels_and_refinement_are_kept():
    assert list(torchflimo.load(STORED / "default-fit/derived.flimo").to_frame().index) == LABELS
    refined = torchflimo.load(STORED / "refined-fit/result.flimo")
    assert refined.refined.all()
    derived = refined.transform(half_life=lambda p: 0.693 / (0.1 + p["rate"]))
    expected = torch.tensor(ANSWERS["refined-fit/derived"]["interval"], dtype=torch.float64)
    torch.testing.assert_close(derived.interval().cpu(), expected)


def test_a_trained_summary_computes_what_it_did_and_serves_a_fit():
    network = torchflimo.load(STORED / "summary.flimo")
    assert {key: network.record[key] for key in SUMMARY["record"]} == SUMMARY["record"]
    expected = torch.tensor(SUMMARY["values"], dtype=torch.float64)
    torch.testing.assert_close(network(DATA), expected, rtol=1e-5, atol=1e-6)
    options = {"n_sim": 10, "uncertainty": False}
    assert torchflimo.batch_infer(Smooth(), DATA[:1], summary=network, **options).converged.all()


@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_opens_whole_without_a_note(name, stored):
    assert_kept(run(name, stored(name, "finished")), f"{name}/result")


def test_a_finished_run_of_infer_opens_whole(stored):
    assert_kept(run_single(stored("single-fit", "finished")), "single-fit/result")


@pytest.mark.parametrize("name", RUNS)
def test_an_unfinished_run_resumes_with_a_note(name, stored):
    folder = stored(name, "unfinished")
    with pytest.warns(UserWarning, match=r"begun by another version of torchflimo \(0\.2\.0\)"):
        result = run(name, folder)
    assert_kept(result, f"{name}/result", slice(2))
    old = torchflimo.load(STORED / name / "result.flimo")
    assert (result.converged.any(1).cpu() >= old.converged.any(1)).all()
    if isinstance(result, torchflimo.Fit):
        assert ((result.estimate.cpu() - old.estimate).abs() < old.stderr).all()
    assert_kept(run(name, folder), f"{name}/result", slice(2))  # now it is finished


@pytest.mark.parametrize(
    ("name", "change", "named"),
    [
        ("given-fit", {"given": lambda y: y.amax(-1) > 4}, "given"),
        ("given-fit", {"given": None}, "given"),
        ("constrained-fit", {"constraint": lambda theta: theta[:, 0] - theta[:, 1]}, "constraint"),
        ("default-fit", {"refine": True}, "refine"),
        ("refined-fit", {"refine": False}, "refine"),
        ("refined-fit", {"context": {"dose": torch.ones(4)}}, "context"),
    ],
)
def test_a_change_by_the_user_is_refused(name, change, named, stored):
    with pytest.raises(ValueError, match=named):
        run(name, stored(name, "unfinished"), **change)
