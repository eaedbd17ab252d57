"""A checkpoint knows its model again on every row, and under every version of Python."""

import inspect
import shutil
from pathlib import Path

import pytest
import torch
from hosts import conditions
from running import runs_of_0_2_0

import torchflimo
from torchflimo import _archive, quantiles
from torchflimo._running._thresholds import thresholds, thresholds_of_old_releases

# How the digests begin under Python 3.11: today's, and those that release 0.2.0 stored.
DIGESTS = {
    "slices": "6b2a53af171a",
    "comprehension": "aa3e0f654ba7",
    "attribute": "77dd3bb07ed7",
    "branches": "d55da70cf66c",
    "helped": "65af284bd63f",
}
OLD_DIGESTS = {
    "slices": "0571358f42ca",
    "comprehension": "afe33b973cdc",
    "attribute": "678106e2b462",
    "helped": "652178d6a97c",
}
N_DATASETS, LATE = 60, 57  # only the data sets from LATE on are treated
TREATED = (torch.arange(N_DATASETS) >= LATE).double()


def run(folder, effect=1.0, cap=99.0, spare_summary=False, call=torchflimo.batch_infer, **options):
    def trial(theta, R, treated):
        return quantiles.normal(R, (theta[:, 0] + effect * treated)[:, None, None], 1.0)

    def summary(y):
        parts = [y.clamp(max=cap).mean(-1), y.median(-1).values]
        return torch.stack(parts[: 1 + spare_summary], -1)

    data = torch.linspace(0, 2, 20).double() + 40 * TREATED[:, None]
    data[-1, 0] = 90
    options |= {"bounds": {"mean": (-70, 70)}, "n_draw": 20, "context": {"treated": TREATED}}
    return call(trial, data, summary=summary, checkpoint=folder, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "options",
    [{"chunk_size": 25}, {"call": torchflimo.batch_sample, "n_samples": 3, "chunk_size": 77}],
    ids=["fit", "draws"],
)
def test_a_change_that_only_late_rows_show_is_refused(options, tmp_path):
    first, before = run(tmp_path, **options), contents(tmp_path)
    with pytest.raises(ValueError, match=f"summary return for data set {LATE}"):
        run(tmp_path, effect=1.001, **options)
    with pytest.raises(ValueError, match=f"summary return for data set {N_DATASETS - 1}"):
        run(tmp_path, cap=89.0, **options)
    assert contents(tmp_path) == before
    assert run(tmp_path, compile=False, **options).theta.equal(first.theta)


@pytest.mark.parametrize("spare_summary", [False, True])
def test_a_chunk_of_an_old_release_is_judged_by_its_loss(spare_summary, tmp_path):
    first = run(tmp_path, spare_summary=spare_summary, chunk_size=10)
    for path in tmp_path.glob("chunk-*"):
        archive = _archive.read_archive(path)
        del archive.tensors["sketch"]
        _archive.write_archive(path, archive)
    assert run(tmp_path, spare_summary=spare_summary).theta.equal(first.theta)
    with (
        pytest.warns(UserWarning, match=f"number {LATE}, fit the present model far worse")
        if spare_summary
        else pytest.raises(ValueError, match=f"summary return for data set {LATE}")
    ):
        run(tmp_path, effect=3.0, spare_summary=spare_summary)


def test_rounding_in_a_chaotic_model_is_no_change(tmp_path):
    def fit(rounding):
        def logistic(theta, R):
            R = R * rounding
            for _ in range(100):
                R = theta[:, :, None] * R * (1 - R)
            return R.mean(-1, keepdim=True)

        options = {"bounds": {"rate": (3.7, 4.0)}, "n_draw": 5, "n_sim": 8, "n_cov": 32}
        data = torch.linspace(0.5, 0.65, 200)[:, None]
        options |= {"uncertainty": False, "n_starts": 1, "compile": False}
        return torchflimo.batch_infer(logistic, data, checkpoint=tmp_path, **options)

    first = fit(1.0)
    manifest = _archive.read_archive(tmp_path / "torchflimo-checkpoint.flimo")
    manifest.content["platform"] = "another"
    _archive.write_archive(tmp_path / "torchflimo-checkpoint.flimo", manifest)
    assert fit(1 - 2**-52).theta.equal(first.theta)


@pytest.mark.parametrize("name", DIGESTS)
def test_thresholds_are_those_that_python_3_11_saw(name):
    function = getattr(conditions, name)
    assert thresholds(function)[7:19] == DIGESTS[name]
    if name in OLD_DIGESTS:
        assert OLD_DIGESTS[name] in {each[7:19] for each in thresholds_of_old_releases(function)}


@pytest.mark.parametrize(
    ("name", "was", "now", "old_releases_saw_it"),
    [
        ("slices", "0.4", "0.41", True),
        ("slices", "1:3", "1:4", True),
        ("comprehension", "LEAST = 3", "LEAST = 4", True),
        ("comprehension", ">= LEAST", "> LEAST", True),
        ("comprehension", "> 4", "> 5", False),
        ("attribute", "2.5", "2.6", True),
        (
            "branches",
            "> 6 if least else y.amin(-1) > 8",
            "> 8 if least else y.amin(-1) > 6",
            False,
        ),
        ("helped", "2.5", "2.6", False),
        ("helped", "least=3", "least=4", False),
    ],
)
def test_a_changed_threshold_shows(name, was, now, old_releases_saw_it):
    def compiled(source):
        exec(source, namespace := {"__name__": "edited"})
        return namespace[name]

    source = inspect.getsource(conditions)
    assert thresholds(compiled("# A comment moves every line.\n" + source))[7:19] == DIGESTS[name]
    edited = compiled(source.replace(was, now))
    assert thresholds(edited)[7:19] != DIGESTS[name]
    if old_releases_saw_it:
        assert OLD_DIGESTS[name] not in {each[7:19] for each in thresholds_of_old_releases(edited)}


def test_a_threshold_that_no_probe_meets_is_refused(tmp_path):
    run(tmp_path, given=lambda y: y.amax(-1) < 1000, uncertainty=False)
    with pytest.raises(ValueError, match="the thresholds in given"):
        run(tmp_path, given=lambda y: y.amax(-1) < 2000, uncertainty=False)


def test_a_run_of_0_2_0_is_told_by_its_content_whatever_version_is_installed(tmp_path, monkeypatch):
    monkeypatch.setattr(_archive, "_installed_version", lambda: "0.2.0")
    stored = Path(__file__).parents[1] / "storage/release-0.2.0/constrained-fit/unfinished"
    with pytest.warns(UserWarning, match="begun by another version"):
        fits = runs_of_0_2_0.run("constrained-fit", shutil.copytree(stored, tmp_path / "run"))
    assert fits.converged.all()
