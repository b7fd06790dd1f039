"""The pages and notebooks of the manual, parsed as GitHub renders them."""

import json
import re
from collections import Counter
from pathlib import Path
from urllib.parse import unquote, urlsplit

from markdown_it import MarkdownIt

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), ROOT / "notebooks/README.md"]
STUDIES = sorted([*ROOT.glob("inference/*.md"), *ROOT.glob("models/*/*.md"), *ROOT.glob("rtjax/**/*.md")])
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def label(path):
    return path.relative_to(ROOT).as_posix()


def cells(notebook, kind):
    return [cell for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"] if cell["cell_type"] == kind]


def _tokens(path):
    if path.suffix == ".ipynb":
        text = "\n\n".join("".join(cell["source"]) for cell in cells(path, "markdown"))
    else:
        text = path.read_text(encoding="utf-8")
    return MarkdownIt("commonmark").enable("table").parse(text)


def script(page):
    """The page's Python blocks, each on its own lines, so that a traceback gives the line of the page."""
    text = ""
    for token in _tokens(page):
        if token.type == "fence" and token.info.strip() == "python":
            text += "\n" * (token.map[0] + 1 - text.count("\n")) + token.content
    return text


def _anchors(page):
    tokens, seen = _tokens(page), Counter()
    for opening, inline in zip(tokens, tokens[1:], strict=False):
        if opening.type == "heading_open":
            title = "".join(child.content for child in inline.children)
            slug = re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")
            yield f"{slug}-{seen[slug]}" if seen[slug] else slug
            seen[slug] += 1


def broken_links(page):
    """The relative links and pictures whose file, or heading, does not exist."""
    children = [child for token in _tokens(page) for child in token.children or ()]
    for link in filter(None, (child.attrGet("href") or child.attrGet("src") for child in children)):
        parts = urlsplit(link)
        if parts.scheme:
            continue
        target = page.parent / unquote(parts.path) if parts.path else page
        heading = unquote(parts.fragment) if target.suffix in (".md", ".ipynb") else ""
        if not target.exists() or (heading and heading not in _anchors(target)):
            yield link
