"""The Sphinx site: `python -m sphinx -W docs build/site`. It runs no examples and needs no network."""

import fieldblup

project = "fieldblup"
version = release = fieldblup.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
myst_heading_anchors = 3
smartquotes = False  # they would turn --option into a dash

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"fieldblup {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

_RETURNED = ("Field", "Design", "Measure", "Variogram", "CrossVariogram")
"""Users never construct these."""
_WITH_MEMBERS = ("Model", *_RETURNED)
"""The other classes are only constructed: their methods serve the engine."""


def _place(export):
    """The main classes first, and then the rest by name."""
    return (*_WITH_MEMBERS, export).index(export), export


def _with_exports(app, name, source):
    """The API page lists `fieldblup.__all__`, so that no export can be forgotten."""
    if name == "api":
        entries = []
        for export in sorted(set(fieldblup.__all__) - {"plot"}, key=_place):
            kind = "class" if isinstance(getattr(fieldblup, export), type) else "function"
            members = "   :members:\n   :inherited-members:\n" * (export in _WITH_MEMBERS)
            entries.append(f".. auto{kind}:: fieldblup.{export}{'()' * (export in _RETURNED)}\n{members}")
        source[0] = source[0].replace(".. every name in fieldblup.__all__", "\n".join(entries))


def _exported(app, env, node, text):
    """A docstring in any module may name an export without its package."""
    target = f"fieldblup.{node['reftarget']}"
    return env.domains["py"].resolve_xref(env, node.get("refdoc", "api"), app.builder, "obj", target, node, text)


def setup(app):
    app.connect("missing-reference", _exported)
    app.connect("source-read", _with_exports)
