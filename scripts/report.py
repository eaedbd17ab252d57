"""Tables and figures of the measuring scripts: printed, and with --write put into the docs.

A page reserves a table's place with the lines `<!-- table: NAME -->` and `<!-- end -->`.
"""

import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parent.parent / "docs"


@dataclass(frozen=True)
class Report:
    """Where results go. `quick` asks for tiny sizes, which only show that the code runs."""

    quick: bool = False
    write: bool = False
    unplaced: list[str] = field(default_factory=list)

    def table(self, name: str, rows: Sequence[Mapping[str, object]]) -> None:
        text = show(name, rows)
        if self.write and not _replace_table(name, text):
            self.unplaced.append(name)

    def figure(self, name: str, figure: Figure) -> None:
        if self.write:
            (DOCS / "figures").mkdir(exist_ok=True)
            figure.savefig(DOCS / "figures" / f"{name}.png", dpi=100, bbox_inches="tight")

    def finish(self) -> None:
        """Fail if a table had no place. Doing so earlier would lose the rest of a long run."""
        if self.unplaced:
            lines = ", ".join(f"'<!-- table: {name} -->'" for name in self.unplaced)
            raise SystemExit(f"Printed but not written, since no page in {DOCS} has {lines}.")


def show(title: str, rows: Sequence[Mapping[str, object]]) -> str:
    """Print a Markdown table under a title, and return the table."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    cells = [[_format(row.get(column, "")) for column in columns] for row in rows]
    lines = [columns, ["---"] * len(columns), *cells]
    text = "".join("| " + " | ".join(line) + " |\n" for line in lines)
    print(f"\n{title}\n{text}", flush=True)
    return text


def show_progress(row: Mapping[str, object]) -> None:
    """Print a row as soon as it is measured, ahead of its table."""
    cells = (f"{column}: {_format(value)}" for column, value in row.items())
    print("; ".join(cells), file=sys.stderr, flush=True)


def _format(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _replace_table(name: str, text: str) -> bool:
    place = re.compile(rf"(<!-- table: {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.rglob("*.md"):
        content, found = place.subn(lambda m: f"{m[1]}\n{text}\n{m[2]}", page.read_text("utf-8"))
        if found:
            page.write_text(content, "utf-8")
            return True
    return False
