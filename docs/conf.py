"""Build the manual as a site.

The Markdown pages are written to be read as they are, so whatever only the site needs is added
here: its front page from the README, a page for each public name, links to those and to the
gallery, and typeset mathematics.
"""

import inspect
import re
import shutil
import sys
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx_gallery.sorting import ExplicitOrder

import deconv_cvx as dc

DOCS = Path(__file__).resolve().parent
EXAMPLES = list((DOCS.parent / "examples").glob("*.py"))
# Examples save pictures beside themselves, so copies of them are run.
STAGE = DOCS / "_build" / "examples"
REFERENCE = DOCS / "reference"
MODULES = [dc, dc.shapes, dc.constraints, dc.paper, dc.study]
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
CLASSES = {name.rpartition(".")[2]: name for name, each in PUBLIC.items() if inspect.isclass(each)}
A_CLASS = re.compile(rf"(?<![`.\w])({'|'.join(CLASSES)})\b(?!`)")
FIRST = [
    "batting",
    "meta_analysis",
    "usual_intake",
    "winners_curse",
    "false_discoveries",
    "next_season",
]
LAST = ["framingham", "known_mean", "own_solver", "custom_placement", "cluster_study"]
REST = sorted({path.stem for path in EXAMPLES} - {*FIRST, *LAST})

project = "deconv_cvx"
version = release = dc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinx_gallery.gen_gallery"]
extensions += ["sphinx_copybutton"]
exclude_patterns = ["_build"]
default_role = "py:obj"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
html_math_renderer = "mathml"
# Curly quotes would stand for the primes and the quoted options in docstrings.
smartquotes = False
copybutton_exclude = ".linenos, .gp, .go"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
add_module_names = False
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False
html_theme = "furo"
html_title = f"{project} {version}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_js_files = ["site.js"]
sphinx_gallery_conf = {
    "examples_dirs": "_build/examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"^(?!.*framingham\.py$)",  # which needs the reader's own file
    "within_subsection_order": ExplicitOrder([f"{name}.py" for name in (*FIRST, *REST, *LAST)]),
    "capture_repr": (),
    "abort_on_example_error": True,
    "remove_config_comments": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 1000,
    "show_signature": False,
}


def refuse_the_network(event: str, arguments: tuple[Any, ...]) -> None:
    if event in ("socket.connect", "socket.getaddrinfo"):
        raise RuntimeError(f"The manual must build offline, but something tried {event}.")


def stage_examples() -> None:
    shutil.rmtree(STAGE, ignore_errors=True)
    STAGE.mkdir(parents=True)
    for path in EXAMPLES:
        shutil.copy(path, STAGE)
    header = (
        "Gallery\n=======\n\nEach is a script in ``examples/``, with what it draws and prints.\n"
    )
    (STAGE / "GALLERY_HEADER.rst").write_text(header)


def write_reference() -> None:
    shutil.rmtree(REFERENCE, ignore_errors=True)
    REFERENCE.mkdir()
    for name, thing in PUBLIC.items():
        (REFERENCE / f"{name}.rst").write_text(reference_page(name, thing))
    (REFERENCE / "index.rst").write_text(heading("Every public name") + contents(dc))


def heading(title: str) -> str:
    return f"{title}\n{'=' * len(title)}\n\n"


def contents(module: Any) -> str:
    names = sorted(module.__all__, key=str.lower)
    entries = "".join(f"   {module.__name__}.{name}\n" for name in names)
    return f".. toctree::\n   :maxdepth: 1\n\n{entries}"


def reference_page(name: str, thing: Any) -> str:
    owner, _, short = name.rpartition(".")
    top = f"{heading(short)}.. currentmodule:: {owner}\n\n"
    if inspect.ismodule(thing):
        return f"{top}.. automodule:: {name}\n\n{contents(thing)}"
    if inspect.isclass(thing):
        members = "   :members:\n   :inherited-members: tuple, BaseException, Sequence\n"
        return f"{top}.. autoclass:: {short}\n{members}"
    if callable(thing):
        return f"{top}.. autofunction:: {short}\n"
    return f"{top}.. py:data:: {short}\n\n   A constant, which :mod:`{owner}` describes.\n"


def for_the_site(app: Any, page: str, source: list[str]) -> None:
    if page.startswith(("gallery/", "reference/")):
        return
    text = source[0]
    if page == "index":
        app.env.note_dependency(readme := DOCS.parent / "README.md")
        text = readme.read_text("utf-8").replace("](examples/", "](../examples/") + "\n" + text
        text = text.replace("](docs/", "](")
    text = re.sub(r"\]\((\.\./)+examples/(\w+)\.py\)", r"](/gallery/\2.rst)", text)
    source[0] = re.sub(r"(?<!\[)`(\w+)(\([^`]*\))?`", linked, text) if page == "api" else text


def linked(code: re.Match[str]) -> str:
    name = f"deconv_cvx.{code[1]}"
    return f"[{code[0]}](reference/{name}.rst)" if name in PUBLIC else code[0]


def signature_to_show(*event: Any) -> tuple[str | None, str | None] | None:
    """With a link to any result. Nobody constructs one, and its signature would list internals."""
    _, what, _, thing, _, signature, _ = event
    if what == "class":
        return ("", None) if re.search(r"[( ]_", signature or "") else None
    returned = str(getattr(thing, "__annotations__", {}).get("return", ""))
    returned = re.sub(r"\w+\.", "", returned)  # which leaves each name without its module
    found = A_CLASS.search(returned)
    if not found or signature is None:
        return None
    result = f"~{CLASSES[found[1]]}"
    return signature, f"dict[str, {result}]" if returned.startswith("Named") else result


def with_linked_types(*event: Any) -> None:
    """In the lines that numpydoc makes for a parameter, an attribute or a returned value."""
    lines = event[-1]
    for k, line in enumerate(lines):
        name, colon, kind = line.rpartition("** : ")
        if colon or re.fullmatch(r" +\w+", line):
            lines[k] = name + colon + A_CLASS.sub(lambda m: f":class:`~{CLASSES[m[1]]}`", kind)


def mathml(node: nodes.Element, display: str) -> str:
    """Browsers draw it by themselves, so the site needs no script or font from elsewhere."""
    text = convert(node.astext(), display=display)
    text = re.sub(r"<mi>(log|exp)</mi>", r'<mo lspace="0.15em" rspace="0.15em">\1</mo>', text)
    # A prime's glyph is raised already. As a superscript it would be too small to see.
    return re.sub(r"<msup>(<mi>[^<]*</mi><mi>&#x0203[23];</mi>)</msup>", r"<mrow>\1</mrow>", text)


def inline_math(writer: Any, node: nodes.Element) -> None:
    writer.body.append(mathml(node, "inline"))
    raise nodes.SkipNode


def display_math(writer: Any, node: nodes.Element) -> None:
    writer.body.append(f'<div class="math">{mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app: Any) -> None:
    sys.addaudithook(refuse_the_network)
    stage_examples()
    write_reference()
    app.connect("source-read", for_the_site)
    app.connect("autodoc-process-signature", signature_to_show)
    app.connect("autodoc-process-docstring", with_linked_types, priority=600)  # after numpydoc
    app.add_html_math_renderer("mathml", (inline_math, None), (display_math, None))
