"""The measuring scripts run at tiny sizes, and the tables they print have a place in the docs."""

import re

import benchmark
import pytest
import reproduce
from report import DOCS

PLACES = {
    name
    for page in DOCS.rglob("*.md")
    for name in re.findall(r"table: (\S+)", page.read_text("utf-8"))
}


def printed_tables(output):
    return set(re.findall(r"^(\S+)\n\| ", output, re.MULTILINE))


@pytest.mark.parametrize("name", sorted(set(reproduce.EXPERIMENTS) - {"gallery"}))
def test_an_experiment_runs(name, capsys):
    reproduce.main([name, "--quick"])
    tables = printed_tables(capsys.readouterr().out)
    assert tables
    assert tables <= PLACES


# The other sections start processes, or need the peers.
@pytest.mark.parametrize("name", ["machine", "draws", "dimension", "quantiles"])
def test_a_benchmark_runs(name, capsys):
    benchmark.main([name, "--quick"])
    tables = printed_tables(capsys.readouterr().out)
    assert tables
    assert tables <= PLACES
