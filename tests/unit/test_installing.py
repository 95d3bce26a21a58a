"""The choice of a Mitsuba when the package is built."""

import runpy
import site
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

DECLARED = "mitsuba>=3.9.0,<=3.9.1"
ROOT = Path(__file__).parents[2]


@pytest.fixture
def requirement(tmp_path, monkeypatch):
    monkeypatch.setitem(
        sys.modules, "setuptools", SimpleNamespace(Distribution=object, setup=None)
    )  # only builds have it
    monkeypatch.setattr(site, "getsitepackages", lambda: [str(tmp_path)])
    monkeypatch.setattr(site, "getusersitepackages", lambda: str(tmp_path))
    return runpy.run_path(str(ROOT / "setup.py"))["mitsuba_requirement"]


@pytest.mark.parametrize(
    ("installed", "wanted", "expected"),
    [
        (None, "", "mitsuba==3.9.0"),
        ("3.8.0", "", "mitsuba==3.9.0"),
        ("3.9.1", "", DECLARED),
        ("3.9.2", "", "mitsuba==3.9.0"),
        (None, "3.9.1", "mitsuba==3.9.1"),
        ("3.9.1", "3.9.0", "mitsuba==3.9.0"),
    ],
)
def test_the_newer_mitsuba_is_kept_but_never_fetched_unasked(
    installed, wanted, expected, requirement, tmp_path, monkeypatch
):
    if installed:
        (folder := tmp_path / f"mitsuba-{installed}.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Name: mitsuba\nVersion: {installed}\n")
    monkeypatch.setenv("MI_SPECKLE_MITSUBA", wanted)
    assert f'"{DECLARED}"' in (ROOT / "pyproject.toml").read_text()
    assert requirement(DECLARED) == expected


def test_an_untested_mitsuba_is_refused(requirement, monkeypatch):
    monkeypatch.setenv("MI_SPECKLE_MITSUBA", "3.10.0")
    with pytest.raises(SystemExit, match=r"Give 3\.9\.0 or 3\.9\.1"):
        requirement(DECLARED)
