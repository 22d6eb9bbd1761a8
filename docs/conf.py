"""Sphinx's settings for `make docs`. The site builds and reads without a network."""

import eegjax

project = "eegjax"
release = eegjax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3
autodoc_member_order = "bysource"
# The docstrings give each argument's shape and unit, which say more than its type does.
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
default_role = "literal"
highlight_language = "none"

html_theme = "furo"
html_title = f"eegjax {release}"
html_show_copyright = False


def hide_flax_arguments(app, what, name, obj, options, signature, return_annotation):
    """Removes `parent` and `name`, which Flax adds to the signature of every module."""
    if signature and ", parent=" in signature:
        return signature.partition(", parent=")[0] + ")", return_annotation
    return None


def setup(app):
    app.connect("autodoc-process-signature", hide_flax_arguments)
