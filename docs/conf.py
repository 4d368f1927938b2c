"""Sphinx's settings. The pages' outputs are in the repository, so a build runs none of their code."""

import pymc_intlik

project = "pymc_intlik"
release = pymc_intlik.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",  # so that formulas show with no network
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"  # the docstrings put names in single backticks
autodoc_typehints = "none"  # the docstrings give the types in words
numpydoc_class_members_toctree = False
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path, html_css_files = ["_static"], ["output.css"]
html_show_copyright = False
html_theme_options = {"header_links_before_dropdown": 7, "show_toc_level": 2}
html_sidebars = {page: [] for page in ("method", "tutorial", "changelog")}  # these have no sub-pages to list
