"""Sphinx's settings for `make site`. The README is the front page, and no page needs Sphinx."""

import re
import shutil
from pathlib import Path
from xml.etree.ElementTree import fromstring

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

project = html_title = "swfjax"
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "benchmarks/README.md", "swfjax/data/README.md"]
exclude_patterns = [".*", "site", "results"]
highlight_language = "text"
smartquotes = False  # it would make a dash of the -- in a flag

myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4

html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = html_use_index = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write_formula, None), (_write_formula, None))
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _add_navigation)
    app.connect("build-finished", _add_index)


def _write_formula(translator: HTML5Translator, node: nodes.Element) -> None:
    """Render it now, so that a bad one fails the build and a reader needs no script or network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    try:
        mathml = convert(_respelt(node.astext()), display=display)
        if unknown := re.search(r">(\\[a-zA-Z]+)<", mathml):
            raise ValueError(f"unknown command {unknown[1]}")
        if any(len(fraction) != 2 for fraction in fromstring(mathml).findall(".//{*}mfrac")):
            raise ValueError("a fraction needs two parts")
        # Chromium enlarges a bracket that carries a power only within a row of its own.
        translator.body.append(re.sub(r"<mo[^>]* minsize.*?</mo>", r"<mrow>\g<0></mrow>", mathml))
    except Exception as error:  # the converter's errors share no base
        logging.getLogger(__name__).warning(f"bad formula: {error!r}", location=node)
    raise nodes.SkipNode


def _respelt(latex: str) -> str:
    """The same formula, without two common spellings that the converter lacks."""
    return re.sub(r"\\arg\b", r"\\operatorname{arg}", latex).replace("{aligned}", "{split}")


def _add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """List the pages as the README's table does. One that it leaves out fails the build."""
    if name != root_doc:
        return
    for part, links in re.findall(r"^\| (\w+) \| (\[.*) \|$", source[0], re.MULTILINE):
        pages = re.findall(r"\]\(([^)]+)\.md\)", links)
        if part == "Reference":
            pages.append("swfjax/data/README")
        entries = "\n".join(pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n\n{entries}\n```\n"


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))
