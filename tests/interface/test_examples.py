"""Each example's quick mode."""

import importlib
from pathlib import Path

import pytest

NAMES = sorted(path.stem for path in (Path(__file__).parents[2] / "examples").glob("*.py") if path.stem != "common")
# Findings of the paper that the figures do not bear out; see docs/gallery.md.
REFUTED = {
    "for g = 0 the pattern is lost (under 0.1) by 0.0075 degrees",
    "every other order is a hundred times weaker",
    "a thin slab has a half width over 25% larger",
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*undersampled", "ignore:The scan spreads")  # the quick mode has few walks
@pytest.mark.parametrize("name", NAMES)
def test_example(name, tmp_path):
    figure, numbers, claims = importlib.import_module(name).experiment(quick=True)
    assert claims == {claim: claim not in REFUTED for claim in claims}, numbers
    figure.savefig(tmp_path / "picture.png", dpi=30)
