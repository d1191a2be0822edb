"""Sphinx's settings for `make docs`.

The source folder is the checkout, so that a link means the same in the manual as between the plain files,
and those of the README are checked too. Nothing is fetched, by the build or by the pages.
"""

import re
from pathlib import Path

from docutils import nodes

import itrace_sparse

project = "itrace_sparse"
release = itrace_sparse.__version__
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs", "docs/**"]
exclude_patterns = [".*", "build"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
nitpicky = True
smartquotes_action = "D"  # dashes only: quotes in docstrings are Python's
myst_heading_anchors = 3

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
html_domain_indices = False
html_show_search_summary = False  # a browser cannot fetch the excerpts from local files
highlight_language = "python"


def adapt_page(app, name, source):
    """Give a page what would only clutter the plain file."""
    if name == "README":
        source[0] = re.sub(r"^# .*", "# Overview", source[0], count=1)
    # "console" marks the commands that CI does not run. They have no prompts.
    source[0] = source[0].replace("```console\n", "```sh\n")


def shorten_signature(app, kind, name, target, options, signature, returns):
    if signature:
        signature = signature.replace(repr(itrace_sparse.Parameters()), "Parameters()")
        return re.sub(r"<class '(?:\w+\.)*(\w+)'>", r"\1", signature), returns


def label_cells(app, tree, name):
    """Mark wide tables of sentences, whose rows a phone shows as cards, and name the column in each cell."""
    for table in tree.findall(nodes.table):
        head, *rows = table.findall(nodes.row)
        if len(head) > 2 and any(len(cell.astext()) > 40 for row in rows for cell in row[1:]):
            table["classes"].append("cards")
            for row in rows:
                for title, cell in zip(head, row, strict=True):
                    if title.astext() and cell.astext():
                        cell[0].insert(0, nodes.inline(text=f"{title.astext()}: ", classes=["column"]))


def add_entrance(app, error):
    if error is None:
        Path(app.outdir, "index.html").write_text(
            f'<!doctype html><title>{project}</title><meta http-equiv="refresh" content="0; {root_doc}.html">'
        )


def setup(app):
    app.connect("source-read", adapt_page)
    app.connect("autodoc-process-signature", shorten_signature)
    app.connect("doctree-resolved", label_cells)
    app.connect("build-finished", add_entrance)
