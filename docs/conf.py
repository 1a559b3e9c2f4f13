"""Sphinx configuration."""

import doctest
import sys
from pathlib import Path

import lvselect

sys.path.append(str(Path(__file__).parent / "_extensions"))

project = "lvselect"
author = "The lvselect developers"
release = lvselect.__version__
extensions = [
    "gallery",
    "mathml",
    "matplotlib.sphinxext.plot_directive",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme = "pydata_sphinx_theme"
html_title = f"lvselect {release}"
html_show_copyright = html_show_sourcelink = False
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["wrap.css"]
html_sidebars = dict.fromkeys(["survey", "trial", "curves", "events", "genes"], [])
html_theme_options = {"show_prev_next": True, "navigation_with_keys": False}
doctest_default_flags = doctest.NORMALIZE_WHITESPACE | doctest.IGNORE_EXCEPTION_DETAIL
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"
napoleon_use_ivar = True
plot_formats = [("png", 100)]
plot_html_show_formats = plot_html_show_source_link = False
plot_include_source = True
plot_pre_code = "import numpy as np; import pandas as pd; import lvselect as lv"
doctest_global_setup = """
import warnings
import matplotlib
import numpy as np
import pandas as pd
import lvselect as lv
matplotlib.use("Agg")
warnings.simplefilter("error", lv.LVSelectWarning)
pd.set_option("display.width", 100, "display.max_columns", 20)
"""
