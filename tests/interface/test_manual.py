"""Every Python block of the manual runs. The site's strict build checks the links."""

import re
import warnings
from functools import partial
from pathlib import Path

import pytest

import mi_speckle

ROOT = Path(__file__).resolve().parents[2]
TUTORIAL = ROOT / "docs" / "tutorial.md"
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if page != TUTORIAL and PYTHON_BLOCK.search(page.read_text(encoding="utf-8"))
]
SMALL_SIZES = {
    "render": {"samples": 500},
    "derivatives": {"samples": 500},
    "sensitivity": {"samples": 500},
    "fit": {"time_limit": 2},
}


def run_blocks(page):
    """Run a page's Python blocks as one script, and return the names that it defines."""
    text, names = page.read_text(encoding="utf-8"), {}
    for block in PYTHON_BLOCK.finditer(text):
        blank_lines = "\n" * text.count("\n", 0, block.start(1))  # so that a traceback has the page's line numbers
        exec(compile(blank_lines + block[1], page, "exec"), names)
    return names


def call_with(function, overrides, *arguments, **options):
    return function(*arguments, **(options | overrides))


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_python_of_a_page_runs_at_a_small_size(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, size in SMALL_SIZES.items():
        monkeypatch.setattr(mi_speckle, name, partial(call_with, getattr(mi_speckle, name), size))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mi_speckle.SpeckleWarning)  # so few walks are too few
        run_blocks(page)


@pytest.mark.filterwarnings("error::mi_speckle.SpeckleWarning")
def test_the_tutorial_runs_without_a_warning_and_finds_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_blocks(TUTORIAL)

    analysis, (straight, tilted) = names["analysis"], names["fields"]
    assert analysis.half_width(names["curve"]) == pytest.approx(0.02, rel=0.2)
    assert analysis.contrast(straight) == pytest.approx(1, abs=0.1)
    assert analysis.autocorrelation(straight, tilted, reach=12)[12].argmax() - 12 == 8
    assert {path.name for path in tmp_path.iterdir()} == {"memory.png", "speckle.png", "speckle.npz"}
