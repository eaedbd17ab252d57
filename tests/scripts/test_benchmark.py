"""The benchmark compares what it says it does, and keeps its verdicts out of the docs."""

import math

import benchmark
import pytest
import report
from benchmarks import baseline, default_calls, workloads
from benchmarks.contestants import with_torchflimo
from benchmarks.measuring import new_process
from benchmarks.racing import Lap, speed_up
from benchmarks.targets import Target
from benchmarks.tasks import coupled, pooling, wright_fisher


@pytest.fixture(scope="module")
def release():
    try:
        return baseline.unpack()
    except LookupError as error:
        pytest.skip(str(error))


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "DOCS", tmp_path)
    path = tmp_path / "page.md"
    path.write_text("".join(f"<!-- table: {name} -->\n<!-- end -->\n" for name in ("a", "targets")))
    return path


def test_default_calls_run_on_the_release_and_on_the_present_code(release, capsys):
    benchmark.main(["release-defaults", "--quick"])
    output = capsys.readouterr().out
    assert output.count(f"| {workloads.GAMMA} |") == 2  # in a batch, and alone
    assert "geometric mean" in output


def test_a_process_that_misses_the_release_measures_nothing(tmp_path):
    with new_process(tmp_path) as child, pytest.raises(RuntimeError, match="terminated"):
        child.submit(math.sqrt, 4).result()


@pytest.mark.parametrize(
    "name", [*default_calls.BATCHES, workloads.BLOWFLIES, workloads.EPIDEMIC, workloads.CONVOLVED]
)
def test_a_workload_simulates(name, release):
    first, second = workloads.load(name, release).simulate(2)
    assert (first != second).any()


@pytest.mark.parametrize("task", [wright_fisher, coupled, pooling])
def test_our_contestant_solves_the_judges_problem(task):
    problem = task.draw(5, seed=0)
    theta = getattr(with_torchflimo, task.__name__.rpartition(".")[2])(problem, "cpu")()
    assert task.solved(problem, theta).all()
    assert not task.solved(problem, theta + 0.01).any()


@pytest.mark.parametrize(("best", "flagged"), [(1, True), (8, False), (64, True)])
def test_a_best_chunk_at_an_end_of_its_range_is_named(best, flagged):
    ours = Lap(10, 1.0, 1.0, 1.0, 0.0, 0, 0, "native", None)
    peer = Lap(5, 2.0, 2.0, 1.0, 0.0, 0, 0, "", best, {1: 3.0, 8: 3.0, 64: 3.0, best: 2.0})
    target = speed_up("Race", ours, peer, must=3)
    assert target.measured == pytest.approx(4)
    assert ("at an end" in target.name) == flagged


@pytest.mark.parametrize("at_most", [False, True])
def test_a_figure_that_was_not_measured_is_a_miss(at_most):
    assert "missed" in Target("Any", math.nan, 1, 1, at_most).row()["Verdict"]


def test_targets_are_printed_and_never_written(page, monkeypatch, capsys):
    monkeypatch.setattr("benchmarks.machine.run", lambda report, device: [Target("Speed", 2, 1)])
    before = page.read_text()
    benchmark.main(["machine", "--write"])
    assert "| Speed |" in capsys.readouterr().out
    assert page.read_text() == before


def test_a_table_without_a_place_fails_the_run_only_at_its_end(page):
    writer = report.Report(write=True)
    writer.table("nowhere", [{"x": 1}])
    writer.table("a", [{"x": 2}])
    assert "| 2 |" in page.read_text()
    with pytest.raises(SystemExit, match="table: nowhere"):
        writer.finish()
