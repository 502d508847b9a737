"""Build the site from the clone with: sphinx-build docs site"""

import sys
from pathlib import Path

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

html_theme = "furo"
html_title = f"torchiva {release}"
