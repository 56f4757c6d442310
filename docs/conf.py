"""The site. `make docs` gathers its pages in build/docs-source, with the README as the first."""

from docutils import nodes
from latex2mathml.converter import convert

import nhc_accel

project = "nhc_accel"
release = nhc_accel.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
    "sphinxarg.ext",
]
exclude_patterns = ["examples/gallery"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
default_role = "literal"
# Otherwise the two dashes of a flag become one.
smartquotes = False

autodoc_member_order = "bysource"
autodoc_typehints = "none"
# One line may describe several attributes, as it may several arguments.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "examples/gallery",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    # Otherwise a block that ends in a plot prints the axis.
    "capture_repr": (),
}

html_theme = "furo"
html_title = f"nhc_accel {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False
html_math_renderer = "mathml"


def write_mathml(writer, node):
    """Browsers draw MathML themselves, so formulas need no script from the network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def keep_colons(app, kind, name, described, options, lines):
    """Napoleon takes what precedes a colon in an attribute's first line for its type.

    So an empty comment is put first.
    """
    if kind in ("attribute", "property") and lines:
        lines[:0] = ["..", ""]


def setup(app):
    app.connect("autodoc-process-docstring", keep_colons, priority=400)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
