"""Build the site from the clone with: sphinx-build docs site"""

import re
import sys
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import torchiva

sys.path[:0] = [str(Path(__file__).parent), str(Path(__file__).parents[1])]

project, author, release = "torchiva", "The torchiva authors", torchiva.__version__
copyright = f"2026, {author}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "listening"]
myst_enable_extensions = ["colon_fence"]
myst_heading_anchors = 3
default_role = "literal"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_attr_annotations = False

html_theme = "furo"
html_title = f"torchiva {release}"
html_static_path = html_css_files = ["site.css"]


def shorten_default_steps(*event: Any) -> tuple[str | None, str | None]:
    """``gate=Gate()``, for a step's own defaults stand in its own entry."""
    *_, signature, returns = event
    return signature and re.sub(r"(=[A-Z]\w+)\([^()]*\)", r"\1()", signature), returns


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", shorten_default_steps)
