"""Run the tutorials, and compare their printed output and pictures with the pages, or write them.

A page's `python` blocks run as one program, and its `sh` blocks line by line, in an empty folder.
What a block prints stands in a `text` block right after it. Each picture that the page shows must
have been saved in that folder, under the same name.
"""

import argparse
import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

from torchflimo._cli import main as command_line

DOCS = Path(__file__).parents[1] / "docs"
PAGES = {
    page.stem: page for page in [DOCS / "method.md", *sorted((DOCS / "tutorials").glob("*.md"))]
}
# The files that a page reads, within the folder TORCHFLIMO_DATA.
PUBLIC_DATA = {"selection": ["wright_fisher/britain_chr2.vcf", "wright_fisher/britain_samples.tsv"]}

_BLOCK = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
_PICTURE = re.compile(r"!\[[^\]]*\]\(([^)]+)\)")
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
# Another processor rounds differently, which training and adaptive sampling magnify.
_NUMBER_TOLERANCE = 0.05
# Pictures are compared as thumbnails, in which another rendering of the fonts no longer shows.
_THUMBNAIL = (32, 24)
_LEAST_CORRELATION = 0.9


def run(page: Path, folder: Path) -> str:
    """The page's text with the output of today's code. Its files are left in `folder`."""
    for name in PUBLIC_DATA.get(page.stem, []):
        shutil.copy(Path(os.environ["TORCHFLIMO_DATA"]) / name, folder)
    variables = {"__name__": "__main__"}

    def with_output(block: re.Match[str]) -> str:
        printed = _run_block(block["language"], block["code"], variables)
        code = f"```{block['language']}\n{block['code']}```\n"
        return f"{code}\n```text\n{printed}\n```\n" if printed else code

    with contextlib.chdir(folder):
        text = _BLOCK.sub(with_output, page.read_text("utf-8"))
    plt.close("all")
    return text


def _run_block(language: str, code: str, variables: dict[str, Any]) -> str:
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        if language == "python":
            with warnings.catch_warnings():
                warnings.simplefilter("always", UserWarning)
                warnings.showwarning = lambda message, *_, **__: print(f"UserWarning: {message}")
                exec(code, variables)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                _run_command(line)
    return "\n".join(line.rstrip() for line in printed.getvalue().strip("\n").splitlines())


def _run_command(line: str) -> None:
    program, *arguments = shlex.split(line)
    if program != "torchflimo":
        print(subprocess.check_output(line, shell=True, text=True), end="")
    elif status := command_line(arguments):
        raise subprocess.CalledProcessError(status, line)


def differences(page: Path, text: str, folder: Path) -> Iterator[str]:
    """Where the page departs from the `text` and the pictures of a run."""
    shown, found = (_BLOCK.finditer(source) for source in (page.read_text("utf-8"), text))
    for old, new in zip(shown, found, strict=True):
        if not same_output(old["output"] or "", new["output"] or ""):
            yield f"{page.name} shows\n{old['output']}but the code prints\n{new['output']}"
    for stored, drawn in _pictures(page, folder):
        if not same_picture(stored, drawn):
            yield f"{stored.name} is not the picture that {page.name} draws"


def same_output(shown: str, printed: str) -> bool:
    """Whether the words are equal, and the numbers close."""
    if _NUMBER.sub("#", shown).split() != _NUMBER.sub("#", printed).split():
        return False
    return all(map(_close, _NUMBER.findall(shown), _NUMBER.findall(printed)))


def _close(shown: str, printed: str) -> bool:
    a, b = (float(number.replace(",", "")) for number in (shown, printed))
    last_place = 10.0 ** int(Decimal(shown.replace(",", "")).as_tuple().exponent)
    return abs(a - b) <= _NUMBER_TOLERANCE * abs(a) + last_place


def same_picture(stored: Path, drawn: Path) -> bool:
    thumbnails = []
    for path in (stored, drawn):
        with Image.open(path) as image:
            small = image.convert("L").resize(_THUMBNAIL, Image.Resampling.BILINEAR)
        thumbnails.append(np.asarray(small).ravel())
    return bool(np.corrcoef(thumbnails)[0, 1] >= _LEAST_CORRELATION)


def _pictures(page: Path, folder: Path) -> list[tuple[Path, Path]]:
    links = _PICTURE.findall(page.read_text("utf-8"))
    return [(page.parent / link, folder / Path(link).name) for link in links]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(PAGES)}; by default all")
    parser.add_argument("--write", action="store_true", help="update the pages and pictures")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(PAGES):
        parser.error(f"there is no tutorial {', '.join(sorted(unknown))}")
    plt.switch_backend("Agg")
    stale: list[str] = []
    for name in arguments.names or PAGES:
        if name in PUBLIC_DATA and not os.environ.get("TORCHFLIMO_DATA"):
            print(f"{name} is skipped: TORCHFLIMO_DATA is not set", file=sys.stderr)
            continue
        with tempfile.TemporaryDirectory() as temporary:
            page, folder = PAGES[name], Path(temporary)
            text = run(page, folder)
            if arguments.write:
                page.write_text(text, "utf-8")
                for stored, drawn in _pictures(page, folder):
                    shutil.copy(drawn, stored)
            else:
                stale += differences(page, text, folder)
    print(*stale, sep="\n", end="")
    return 1 if stale else 0


if __name__ == "__main__":
    sys.exit(main())
