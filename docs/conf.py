"""The configuration of the manual's site. Build it with ``sphinx-build -W docs build/site``.

A page shows a whole script with a fenced block that opens with ``{literalinclude} ../../examples/NAME.py``. Formulas
stand between dollar signs. The navigation is in index.md.
"""

import sys
from pathlib import Path

import mi_speckle

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = "mi-speckle"
release = mi_speckle.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "combinations", "docstrings", "mathml"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # the same anchors as in the repository's view of a page

autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]
html_show_copyright = False
html_copy_source = False
