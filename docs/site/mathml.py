"""A Sphinx extension that typesets formulas as MathML at build time, so that the site needs no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

# Browsers would stretch and pad the bars of a modulus, pad a slash, and leave no space around a function's name.
SPACING = {
    r'<mo(?: stretchy="false")?>(&#x0007C;|&#x0002F;)</mo>': r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>',
    r"<mi>(exp|ln|log|sin|cos|tan)</mi>": r'<mo lspace="0.17em" rspace="0.1em">\1</mo>',
}


def write_formula(translator: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    if unknown := re.findall(r"\\[a-zA-Z]+", mathml):  # the converter passes these through as text
        logging.getLogger(__name__).warning(f"Unknown commands in a formula: {', '.join(unknown)}", location=node)
    for pattern, replacement in SPACING.items():
        mathml = re.sub(pattern, replacement, mathml)
    translator.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    return {"parallel_read_safe": True}
