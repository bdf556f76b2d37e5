"""The Sphinx settings of the manual, which `make docs` builds.

The source folder is the whole repository, so that the links between the pages, the notebooks and
the figures are the same in the manual as in a clone.
"""

import re
from pathlib import Path

from docutils import nodes
from pylatexenc.latex2text import LatexNodes2Text
from sphinx import addnodes

import pftoolkit

project = "pftoolkit"
release = pftoolkit.__version__
root_doc = "docs/index"
include_patterns = ["docs/**", "notebooks/*.ipynb", "figures/*.md"]
exclude_patterns = ["docs/_*"]
templates_path = [str(Path(__file__).parent / "_templates")]
extensions = [
    "myst_nb",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    # It bundles MathJax, so that equations show without a network.
    "sphinx-mathjax-offline",
]

# Quoted words in the docstrings are Python strings, which must stay as they can be typed.
smartquotes_action = "D"  # dashes only
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks are committed with their outputs, and the tests run them.
nb_execution_mode = "off"
# A widget needs a running kernel, so its picture stands in for it, and its scripts are not loaded.
nb_ipywidgets_js = {}
nb_mime_priority_overrides = [("html", "application/vnd.jupyter.widget-view+json", None)]

# The docstrings say what each argument may be in words, which the types would only crowd.
autodoc_typehints = "none"
default_role = "py:obj"
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_rtype = False
copybutton_exclude = ".gp, .go"

html_theme = "furo"
html_title = "pftoolkit"
html_show_copyright = False
html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_js_files = ["search_summary.js"]
html_extra_path = ["_root"]

SUBSCRIPTS = str.maketrans("0123456789+", "₀₁₂₃₄₅₆₇₈₉₊")


def as_restructured_text(app, what, name, value, options, lines):
    """Docstrings are plain text for `help()`. Mark their formulas, symbols and links for Sphinx."""
    prose, example_heading, example = "\n".join(lines).partition("Example:\n")
    prose = re.sub(r"docs/([\w-]+)\.md", r":doc:`/docs/\1`", prose)
    paragraphs = []
    in_description = True
    for paragraph in prose.split("\n\n"):
        in_description &= not paragraph.startswith("Args:")
        if in_description and paragraph.startswith("    "):
            paragraphs.append(f".. code-block:: text\n\n{paragraph}")
        else:
            # A bar would begin a substitution, and a star before a word would begin emphasis.
            paragraphs.append(re.sub(r"(\||\*(?=\.))", r"\\\1", paragraph))
    lines[:] = ("\n\n".join(paragraphs) + example_heading + example).split("\n")


def link_notebook(app, doctree):
    """Under a notebook's title, offer its file."""
    path = Path(app.env.doc2path(app.env.docname))
    if path.suffix == ".ipynb":
        link = addnodes.download_reference("", "", nodes.Text(path.name), reftarget=path.name)
        line = nodes.paragraph("", "Download this notebook, and run it yourself: ", link)
        next(doctree.findall(nodes.section)).insert(1, line)


def add_formulas_in_plain_text(app, doctree, name):
    """A hidden copy of each formula, which `search_summary.js` shows in place of its LaTeX."""
    for formula in list(doctree.findall(lambda x: isinstance(x, nodes.math | nodes.math_block))):
        text = LatexNodes2Text().latex_to_text(f"${formula.astext()}$")
        text = re.sub(r"_([\d+]*)", lambda found: found[1].translate(SUBSCRIPTS), text)
        copy = nodes.inline("", text.replace("^2", "²"), classes=["plain-formula"])
        formula.parent.insert(formula.parent.index(formula) + 1, copy)


def setup(app):
    app.connect("doctree-resolved", add_formulas_in_plain_text)
    # This must come before Sphinx collects the files to download, which has the priority 500.
    app.connect("doctree-read", link_notebook, priority=400)
    # This must come before Napoleon, which has the priority 500.
    app.connect("autodoc-process-docstring", as_restructured_text, priority=400)
