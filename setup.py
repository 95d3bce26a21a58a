"""Chooses among the versions of Mitsuba that pyproject.toml admits. Everything else is declared there.

Mitsuba 3.9.1 aborts under LLVM 15 and 16, and pip would take it as the newest. No version specifier says "keep it if it
is there, but do not fetch it". So it is admitted only where it is installed, or named in MI_SPECKLE_MITSUBA.
"""

import os
import site
import sys
from importlib import metadata

from setuptools import Distribution, setup

FOR_ANY_LLVM, FOR_A_NEW_LLVM = "3.9.0", "3.9.1"


def installed_mitsuba() -> str | None:
    """pip hides the environment from the path of a build, so its folders are searched by name."""
    folders = [site.getusersitepackages()] if sys.prefix == sys.base_prefix else []
    found = metadata.distributions(name="mitsuba", path=[*folders, *site.getsitepackages()])
    return next((package.version for package in found), None)


def mitsuba_requirement(declared: str) -> str:
    wanted = os.environ.get("MI_SPECKLE_MITSUBA")
    if wanted and wanted not in (FOR_ANY_LLVM, FOR_A_NEW_LLVM):
        raise SystemExit(f"MI_SPECKLE_MITSUBA is {wanted!r}. Give {FOR_ANY_LLVM} or {FOR_A_NEW_LLVM}, or unset it.")
    if not wanted and installed_mitsuba() == FOR_A_NEW_LLVM:
        return declared
    return f"mitsuba=={wanted or FOR_ANY_LLVM}"


class WithChosenMitsuba(Distribution):
    def parse_config_files(self, *args: object, **options: object) -> None:
        super().parse_config_files(*args, **options)
        self.install_requires = self.metadata.install_requires = [
            mitsuba_requirement(line) if line.startswith("mitsuba") else line for line in self.install_requires
        ]


if __name__ == "__main__":
    setup(distclass=WithChosenMitsuba)
