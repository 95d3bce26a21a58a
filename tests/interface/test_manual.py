"""The manual's tutorial runs."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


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
