"""The figures that the project holds itself to, and the table that says which it reaches."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from report import DOCS, Report

from .racing import Entry


@dataclass(frozen=True)
class Target:
    name: str
    measured: float
    must: float
    aim: float | None = None
    at_most: bool = False  # whether lower is better

    def reaches(self, mark: float) -> bool:
        return self.measured <= mark if self.at_most else self.measured >= mark

    def row(self) -> dict[str, object]:
        sign = "≤" if self.at_most else "≥"
        verdict = "met" if self.reaches(self.must) else "**missed**"
        if self.aim is not None and self.reaches(self.aim):
            verdict = "aim met"
        return {
            "Target": self.name,
            "Measured": self.measured,
            "Must": f"{sign} {self.must:g}",
            "Aim": "" if self.aim is None else f"{sign} {self.aim:g}",
            "Verdict": verdict,
        }


def time_ratios(
    entries: Mapping[str, Entry], size: int, *wanted: tuple[str, str, str, float, float | None]
) -> list[Target]:
    """For each (name, top, bottom, must, aim) whose two contestants ran, top's time over bottom's.

    Where torchflimo is on top, lower is better.
    """
    targets = []
    for name, top, bottom, must, aim in wanted:
        if top in entries and bottom in entries:
            ratio = entries[top].laps[size].microseconds / entries[bottom].laps[size].microseconds
            targets.append(Target(name, ratio, must, aim, at_most=top.startswith("torchflimo")))
    return targets


def report_targets(report: Report, targets: Sequence[Target], partial: bool) -> None:
    """When a run of only some sections is written, the page keeps the other sections' rows."""
    rows = _rows_on_page() if partial and report.write else {}
    rows |= {target.name: target.row() for target in targets}
    if rows:
        report.table("targets", list(rows.values()))


def _rows_on_page() -> dict[str, dict[str, object]]:
    page = (DOCS / "benchmarks.md").read_text(encoding="utf-8")
    table = page.partition("<!-- table: targets -->")[2].partition("<!-- end -->")[0]
    lines = [line.split(" | ") for line in re.findall(r"^\| (.*) \|$", table, re.MULTILINE)]
    return {cells[0]: dict(zip(lines[0], cells, strict=True)) for cells in lines[2:]}
