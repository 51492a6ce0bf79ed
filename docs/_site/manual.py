"""What turns plain Markdown pages into the site: outputs of examples, contents from links, and offline equations."""

import inspect
import os
import re
import warnings
from pathlib import Path

import matplotlib
from docutils import nodes
from examples import run_blocks
from latex2mathml.converter import convert

matplotlib.use("Agg")
os.environ["COLUMNS"] = "160"

# These pages list the pages below them, as ordinary links at the start of a list item or table row.
PARENTS = {"index", "recipes", "reference", "evidence", "contributing", "methods"}
CHILD = re.compile(r"^(?:- |\| )\**\[[^]]+\]\(([^)#]+)\.md\)", re.MULTILINE)


def with_outputs(text, page, folder):
    import matplotlib.pyplot as plt

    parts = []
    done = 0
    with warnings.catch_warnings(action="error"):
        for end, printed in run_blocks(text, page):
            parts.append(text[done:end])
            done = end
            if printed:
                parts.append(f"\n\n```text\n{printed.rstrip()}\n```")
            for number in plt.get_fignums():
                name = f"{page.replace('/', '-')}-{len(parts)}.png"
                figure = plt.figure(number)
                figure.savefig(folder / name, dpi=150)
                options = f":width: {96 * figure.get_figwidth():.0f}px\n:alt: The plot that the code above draws"
                parts.append(f"\n\n```{{image}} /{folder.name}/{name}\n{options}\n```")
            plt.close("all")
    return "".join([*parts, text[done:]])


def prepare_page(app, page, source):
    if page.startswith("generated/"):
        return
    figures = Path(app.srcdir, "_figures")
    figures.mkdir(exist_ok=True)
    children = CHILD.findall(source[0]) if page in PARENTS else []
    source[0] = with_outputs(source[0], page, figures)
    if children:
        source[0] += "\n\n```{toctree}\n:hidden:\n\n" + "\n".join(dict.fromkeys(children)) + "\n```\n"


def skip_member(app, kind, name, member, skip, options):
    """A method is public if it has an example. The others serve linfit's own code."""
    if inspect.isfunction(member) and ">>>" not in (member.__doc__ or ""):
        return True
    return None


def hide_constructor(app, kind, name, member, options, signature, returned):
    """Models and results are made by linfit, so only a class that documents its arguments shows them."""
    if kind == "class" and "Parameters" not in (member.__doc__ or ""):
        return "", None
    return None


def inline_math(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def display_math(writer, node):
    writer.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", prepare_page)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("autodoc-process-signature", hide_constructor)
    # Browsers draw MathML themselves, whereas MathJax would be fetched from the network.
    app.add_html_math_renderer("mathml", (inline_math, None), (display_math, None))
    return {"parallel_read_safe": True}
