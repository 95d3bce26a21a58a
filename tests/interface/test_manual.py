"""The manual's tutorial runs, its links lead somewhere, and its reference is that of the docstrings."""

import re
import runpy
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def links(page):
    """The relative ones, each as a path and an anchor."""
    for target in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        if not re.match(r"\w+:", target):
            name, _, anchor = target.partition("#")
            yield (page.parent / name).resolve() if name else page, anchor


def anchors(page):
    """As GitHub makes them, which numbers the repeats of a heading."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    counts = Counter(re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings)
    return {f"{slug}-{n}" if n else slug for slug, count in counts.items() for n in range(count)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_anchors_resolve(page):
    broken = [
        f"{path}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert not broken


def test_the_readme_links_to_every_page():
    assert set(PAGES[1:]) <= {path for path, _ in links(PAGES[0])}


def test_the_reference_is_not_stale():
    expected = runpy.run_path(str(DOCS / "make_reference.py"))["reference"]()
    assert (DOCS / "reference.md").read_text(encoding="utf-8") == expected, "Run `python docs/make_reference.py`."


@pytest.mark.filterwarnings("error::mi_speckle.SpeckleWarning")
def test_the_tutorial_runs_without_a_warning_and_finds_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (DOCS / "tutorial.md").read_text(encoding="utf-8"), {}
    for block in FENCED.finditer(text):
        if block[1] == "python":
            # The blank lines give a traceback the page's own line numbers.
            exec(compile("\n" * text.count("\n", 0, block.start(2)) + block[2], DOCS / "tutorial.md", "exec"), names)

    analysis, (straight, tilted) = names["analysis"], names["fields"]
    assert analysis.half_width(names["curve"]) == pytest.approx(0.02, rel=0.2)
    assert analysis.contrast(straight) == pytest.approx(1, abs=0.1)
    assert analysis.autocorrelation(straight, tilted, reach=12)[12].argmax() - 12 == 8
    assert {path.name for path in tmp_path.iterdir()} == {"memory.png", "speckle.png", "speckle.npz"}
