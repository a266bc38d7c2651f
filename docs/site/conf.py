"""Sphinx's settings for `make docs`.

The source folder is the whole repository, so that one relative link serves a reader of the files
and a reader of the site.
"""

import sys
from pathlib import Path

import sobol_dask

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "sobol-dask"
release = sobol_dask.__version__

root_doc = "README"
include_patterns = [
    "*.md",
    "docs/**.md",
    "deploy/README.md",
    "workflows/*/README.md",
    "workflows/*/*.ipynb",
]
exclude_patterns = [".*", "**/.*", "build", "paper-results", "**.zarr"]

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_click",
    "formulas",
    "navigation",
    "study_keys",
]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = False
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600

smartquotes = False
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_extra_path = ["index.html"]
html_copy_source = html_show_copyright = False
