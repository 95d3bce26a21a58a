"""The ``mi-speckle`` command."""

from __future__ import annotations

import sys
import warnings
from typing import Any

from mi_speckle.cli.arguments import parser
from mi_speckle.errors import SpeckleError, SpeckleWarning


def main(argv: list[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", SpeckleWarning)
        warnings.showwarning = _show_warning
        try:
            return arguments.command(arguments) or 0
        except Exception as error:
            if arguments.traceback:
                raise
            expected = isinstance(error, SpeckleError | OSError)
            message = error if expected else f"{type(error).__name__}: {error} (--traceback shows where)"
            print(f"mi-speckle: error: {message}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("mi-speckle: interrupted", file=sys.stderr)
            return 130


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"mi-speckle: warning: {message}", file=sys.stderr)
