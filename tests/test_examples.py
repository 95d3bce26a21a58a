"""Each example's quick mode."""

import importlib
from pathlib import Path

import pytest

NAMES = sorted(path.stem for path in (Path(__file__).parents[1] / "examples").glob("*.py") if path.stem != "common")
# The paper reads this from its pictures, but 0.39 of the correlation is left there.
REFUTED = {"for g = 0 the pattern is lost (under 0.1) by 0.0075 degrees"}


@pytest.mark.parametrize("name", NAMES)
def test_example(name, tmp_path):
    figure, numbers, claims = importlib.import_module(name).experiment(quick=True)
    assert claims == {claim: claim not in REFUTED for claim in claims}, numbers
    figure.savefig(tmp_path / "picture.png", dpi=30)
