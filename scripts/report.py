"""Tables and figures of the measuring scripts: printed, and with --write put into the docs.

A page reserves a table's place with the lines `<!-- table: NAME -->` and `<!-- end -->`.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parent.parent / "docs"


@dataclass(frozen=True)
class Report:
    """Where results go. `quick` asks for tiny sizes, which only show that the code runs."""

    quick: bool = False
    write: bool = False

    def table(self, name: str, rows: Sequence[Mapping[str, object]]) -> None:
        columns = list(dict.fromkeys(column for row in rows for column in row))
        cells = [[_format(row.get(column, "")) for column in columns] for row in rows]
        lines = [columns, ["---"] * len(columns), *cells]
        text = "".join("| " + " | ".join(line) + " |\n" for line in lines)
        print(f"\n{name}\n{text}", flush=True)
        if self.write:
            _replace_table(name, text)

    def figure(self, name: str, figure: Figure) -> None:
        if self.write:
            (DOCS / "figures").mkdir(exist_ok=True)
            figure.savefig(DOCS / "figures" / f"{name}.png", dpi=100, bbox_inches="tight")


def _format(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _replace_table(name: str, text: str) -> None:
    place = re.compile(rf"(<!-- table: {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        content, found = place.subn(lambda m: f"{m[1]}\n{text}\n{m[2]}", page.read_text())
        if found:
            page.write_text(content)
            return
    raise LookupError(f"No page in {DOCS} has a line '<!-- table: {name} -->'.")
