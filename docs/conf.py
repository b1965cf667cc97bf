"""Sphinx settings. ADAPTRAND_QUICK=1 runs the vignettes at a reduced size."""

import os
from pathlib import Path

import adaptrand

os.environ["TQDM_DISABLE"] = "1"  # the pages' kernels inherit it
os.environ["ADAPTRAND_CALIBRATION"] = str(Path(__file__).with_name("calibration.csv"))

project = "adaptrand"
author = "The adaptrand developers"
copyright = f"2026, {author}"
release = adaptrand.__version__

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["_build", "conf.py", "**/__pycache__"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath", "amsmath"]
myst_heading_anchors = 3
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = -1
nb_execution_in_temp = True
nb_merge_streams = True

autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
html_theme_options = {"navigation_with_keys": False, "secondary_sidebar_items": []}
html_static_path = ["_static"]
html_css_files = ["site.css"]
