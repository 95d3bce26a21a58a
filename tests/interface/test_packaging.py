"""A plain install holds the whole package. An editable one would hide a folder that the list leaves out."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def test_the_listed_packages_are_the_folders_of_the_source():
    tomllib = pytest.importorskip("tomllib")  # from Python 3.11
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]
    folders = {".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "mi_speckle").rglob("*.py")}
    assert set(declared["packages"]) == folders | set(declared["package-dir"])
