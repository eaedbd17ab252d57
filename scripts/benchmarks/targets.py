"""The figures that the project holds itself to, and the table that says which it reaches."""

from collections.abc import Sequence
from dataclasses import dataclass

from report import show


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


def show_targets(title: str, targets: Sequence[Target]) -> None:
    """Targets are printed only: they have no place in the docs."""
    if targets:
        show(title, [target.row() for target in targets])
