"""Sphinx's settings for `make docs`. The pages are plain Markdown, so that they also read well in the repository."""

import re

from mppilab.study.version import VERSION

project, release = "mppilab", VERSION
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_heading_anchors = 3
default_role = "code"
smartquotes_action = "D"  # only dashes, since quoted words are code to copy
autodoc_typehints = "none"  # the docstrings give each argument's type in words, with its shape and units
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_attr_annotations = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"mppilab {VERSION}"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_show_copyright = html_copy_source = html_show_sphinx = False


def add_navigation(app, page, source):
    """Makes the sidebar from the index page: a group for each heading, and an entry for each row of its table."""
    if page != "index":
        return
    for group in source[0].split("\n## ")[1:]:
        caption = group.partition("\n")[0]
        entries = re.findall(r"^\| \[(.+?)\]\((.+?)\.(?:md|rst)\)", group, re.MULTILINE)
        listed = "\n".join(f"{title} <{path}>" for title, path in entries)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{listed}\n```\n"


def keep_mathematics(app, what, name, documented, options, lines):
    """Docstrings are plain text, so x*, |x| and `std`² must not be read as reStructuredText's markup."""

    def escaped(match):
        code, after = match["code"], match["after"]
        if not code:
            return f"\\{match[0]}"
        return f"{code}\\ {after}" if after else code

    in_example = False
    for number, line in enumerate(lines):
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line.strip()))
        if not in_example:
            lines[number] = re.sub(r"(?P<code>`[^`]+`)(?P<after>[\w(]?)|[*|]", escaped, line)


def hide_field_numbers(app, what, name, member, skip, options):
    """A named tuple's fields are described by their class, and say only "Alias for field number 0" themselves."""
    return skip or (member.__doc__ or "").startswith("Alias for field") or None


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", keep_mathematics, priority=400)  # before Napoleon adds its markup
    app.connect("autodoc-skip-member", hide_field_numbers)
