"""MkDocs hooks. The pages are written to be read in the checkout, so their links and contents are adapted here."""

import posixpath
import re
import sys
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pymdownx.slugs import slugify

ROOT = Path(__file__).resolve().parents[2]
sys.path[:0] = [str(Path(__file__).parent), str(ROOT)]

from reference import reference_pages  # noqa: E402

_LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)([^)#\s]+)")
_OUTSIDE = ("README.md", "LICENSE", "notebooks/README.md", "notebooks/*.ipynb", "notebooks/*.py", "examples/*.py")
_BESIDE_CODE = ("inference/*.md", "models/*/README.md", "rtjax/**/README.md")
_OUTSIDE += (*_BESIDE_CODE, "inference/figures/*.png")
_RENAMED = {"README.md": "index.md", "LICENSE": "LICENSE.txt", "examples": "examples/index.md"}
_RENAMED |= {"rtjax/core/notices.toml": "reference/warnings.md"}


def in_site(path: str) -> str:
    """Where a file of the checkout lies in the site."""
    if path not in _RENAMED and path.startswith(("inference/", "models/", "rtjax/")):
        return f"beside/{path}".replace("/README.md", ".md")
    return _RENAMED.get(path, path.removeprefix("docs/"))


def on_config(config: MkDocsConfig) -> None:
    """The contents are those of the README's last table. Headings get the anchors that GitHub gives them."""
    config.mdx_configs["toc"]["slugify"] = slugify(case="lower")
    table = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Docs")[2]
    sections = {
        row.split("|")[1].strip(): [in_site(link) for link in links]
        for row in table.splitlines()
        if row.startswith("|") and (links := _LINK.findall(row))
    }
    listed = {page for pages in sections.values() for page in pages}
    others = sorted({path.relative_to(ROOT / "docs").as_posix() for path in ROOT.glob("docs/**/*.md")} - listed)
    studies = sorted(
        in_site(path.relative_to(ROOT).as_posix()) for pattern in _BESIDE_CODE for path in ROOT.glob(pattern)
    )
    sections |= {
        "From the code": [page for page in reference_pages() if page not in listed],
        "Studies and algorithms": [page for page in studies if page not in listed],
        "More": [*others, "examples/index.md"],
    }
    config.nav = [{"Start": "index.md"}, *({title: pages} for title, pages in sections.items())]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in (path for pattern in _OUTSIDE for path in sorted(ROOT.glob(pattern))):
        files.append(File.generated(config, in_site(path.relative_to(ROOT).as_posix()), abs_src_path=str(path)))
    examples = "".join(
        f"## {path.name}\n\n```python\n{path.read_text(encoding='utf-8')}```\n\n"
        for path in sorted(ROOT.glob("examples/*.py"))
    )
    for name, text in (reference_pages() | {"examples/index.md": f"# Example models\n\n{examples}"}).items():
        files.append(File.generated(config, name, content=text))
    files.append(File.generated(config, "tables.css", content=".md-typeset td code { word-break: normal; }\n"))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    if page.file.abs_src_path is None:
        return markdown
    folder = Path(page.file.abs_src_path).resolve().parent.relative_to(ROOT).as_posix()

    def moved(link: re.Match[str]) -> str:
        target = in_site(posixpath.normpath(posixpath.join(folder, link[1])))
        return posixpath.relpath(target, posixpath.dirname(page.file.src_uri) or ".")

    return "```".join(part if index % 2 else _LINK.sub(moved, part) for index, part in enumerate(markdown.split("```")))
