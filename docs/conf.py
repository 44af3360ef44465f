"""Builds the manual as a site: `sphinx-build -W docs build/site`."""

import sys
from pathlib import Path

import qpg_plugin

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = "qpg-plugin"
release = qpg_plugin.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "command_reference",
    "readme_page",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"  # docstrings put names between single backticks, as Markdown does
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say in words what each argument takes
html_theme = "sphinx_rtd_theme"
html_static_path = ["site/static"]
html_css_files = ["theme-fixes.css"]
html_show_copyright = False
