"""Sphinx configuration."""

import lvselect

project = "lvselect"
author = "The lvselect developers"
release = lvselect.__version__
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"
napoleon_use_ivar = True
plot_formats = [("png", 100)]
plot_html_show_formats = plot_html_show_source_link = False
plot_include_source = True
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
