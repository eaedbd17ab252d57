"""The examples of the README and the manual run, and tutorials show what they print and draw."""

import re
import runpy
from pathlib import Path

import pytest
import tutorials

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if BLOCK.search(page.read_text("utf-8")) and page not in tutorials.PAGES.values()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program = tmp_path / "page.py"
    program.write_text("\n".join(BLOCK.findall(page.read_text("utf-8"))), "utf-8")
    runpy.run_path(str(program), run_name="__main__")


@pytest.mark.cpu_only
@pytest.mark.parametrize("name", tutorials.PAGES)
def test_a_tutorial_shows_what_it_prints_and_draws(name, tmp_path, request):
    if name in tutorials.PUBLIC_DATA:
        request.getfixturevalue("public_data")
        pytest.importorskip("cyvcf2")
    page = tutorials.PAGES[name]
    stale = list(tutorials.differences(page, tutorials.run(page, tmp_path), tmp_path))
    remedy = f"If that is right, run `python scripts/tutorials.py --write {name}`, and reread it."
    assert not stale, "\n".join([*stale, remedy])


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("R0   3.8  of 1,010 draws, p 1.21e-14", True),
        ("R0 4.2 of 1,000 draws, p 1.2e-14", False),
        ("R0 -3.77 of 1,000 draws, p 1.2e-14", False),
        ("R0 3.77 of 2,000 draws, p 1.2e-14", False),
        ("R0 3.77 of 1,000 draws, p 1.2e-13", False),
        ("R0 3.77 of 1,000 fits, p 1.2e-14", False),
        ("R0 nan of 1,000 draws, p 1.2e-14", False),
    ],
)
def test_output_may_differ_only_by_a_little_in_its_numbers(printed, same):
    assert tutorials.same_output("R0 3.77 of 1,000 draws, p 1.2e-14", printed) is same


def test_stale_output_and_a_stale_picture_are_noticed(tmp_path):
    def page_of(values):
        code = f"import matplotlib.pyplot as plt\nplt.bar([0, 1], {values})\nplt.savefig('a.png')"
        return f"```python\n{code}\nprint({values})\n```\n\n![A picture](../a.png)\n"

    page, folder = tmp_path / "docs" / "page.md", tmp_path / "run"
    page.parent.mkdir()
    folder.mkdir()
    page.write_text(page_of([10, 30]))
    page.write_text(tutorials.run(page, tmp_path))
    assert not list(tutorials.differences(page, tutorials.run(page, folder), folder))

    page.write_text(page.read_text().replace("[10, 30])", "[30, 10])"))
    output, picture = tutorials.differences(page, tutorials.run(page, folder), folder)
    assert "[30, 10]" in output
    assert "a.png" in picture
