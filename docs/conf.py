"""Settings of the site: python -m sphinx -W docs build/site"""

import sys
from pathlib import Path

import linfit

sys.path.insert(0, str(Path(__file__).with_name("_site")))

project = "linfit"
release = linfit.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "manual"]
exclude_patterns = ["_site", "_figures"]
templates_path = ["_site/templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
smartquotes = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = f"linfit {release}"
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
html_show_sourcelink = False
html_show_copyright = False
html_math_renderer = "mathml"
html_theme_options = {"header_links_before_dropdown": 6, "navbar_align": "left", "show_toc_level": 2}
html_sidebars = {"index": [], "getting-started": [], "changelog": []}
