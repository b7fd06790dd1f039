"""Checks of the manual that run none of its code."""

import ast
import re

import pytest

from rtjax.core.notice_codes import explanations
from tests.manual.pages import NOTEBOOKS, PAGES, ROOT, STUDIES, broken_links, cells, label, script

LARGEST_NOTEBOOK = 300_000


@pytest.mark.parametrize("page", PAGES + STUDIES + NOTEBOOKS, ids=label)
def test_links_resolve(page):
    broken = list(broken_links(page))
    assert not broken, ", ".join(broken)


def test_broken_links_are_found(tmp_path):
    (tmp_path / "other.md").write_text("# The `fit` command, v1.0\n# Twice\n# Twice\n```\n# Comment\n```\n")
    good = ["other.md", "other.md#the-fit-command-v10", "other.md#twice-1", "#here", "https://example.org/x.md"]
    bad = ["absent.md", "other.md#comment", "other.md#twice-2", "#twice"]
    rows = "".join(f"| [text]({link}) |\n" for link in good + bad)
    (page := tmp_path / "page.md").write_text(f"# Here\n\n| A |\n|---|\n{rows}\n![picture](absent.png) `[a](code)`")
    assert list(broken_links(page)) == [*bad, "absent.png"]


def test_a_script_keeps_the_lines_of_its_page(tmp_path):
    (page := tmp_path / "page.md").write_text("Text\n```python\na = 1\n```\n```sh\nls\n```\n```python\nb = a\n```\n")
    assert dict(filter(lambda line: line[1], enumerate(script(page).splitlines(), 1))) == {3: "a = 1", 9: "b = a"}


def code_patterns(source):
    """A pattern for each code of a ``Notice``. One given by a variable is a key of one of the module's tables."""
    tree = ast.parse(source)
    for call in ast.walk(tree):
        if not (isinstance(call, ast.Call) and getattr(call.func, "id", "") == "Notice"):
            continue
        match call.args[0] if call.args else next((k.value for k in call.keywords if k.arg == "code"), None):
            case ast.Constant(value=code):
                yield code
            case ast.JoinedStr(values=parts):
                yield "".join(part.value if isinstance(part, ast.Constant) else r"\w+" for part in parts)
            case None | ast.Attribute(attr="code"):
                pass  # a copy of another notice
            case _:
                tables = [node.value for node in tree.body if isinstance(getattr(node, "value", None), ast.Dict)]
                assert tables, f"The code of the Notice on line {call.lineno} cannot be found. Give it as a literal."
                yield from (key.value for table in tables for key in table.keys)


def test_every_notice_is_explained_and_nothing_else_is():
    documented = {code for each in explanations() for code in each.codes}
    raised = {
        pattern: label(path)
        for path in ROOT.glob("rtjax/**/*.py")
        for pattern in code_patterns(path.read_text(encoding="utf-8"))
    }
    assert {"no-delay", "backlog", r"fits-\w+"} <= set(raised)
    absent = [f"{code} ({path})" for code, path in raised.items() if not any(re.fullmatch(code, n) for n in documented)]
    assert not absent, ", ".join(absent)
    assert [code for code in documented if not any(re.fullmatch(pattern, code) for pattern in raised)] == []


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=label)
def test_a_notebook_is_saved_from_one_clean_run(notebook):
    code = cells(notebook, "code")
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    assert [output for output in outputs if output["output_type"] == "error" or output.get("name") == "stderr"] == []
    assert any("image/png" in output.get("data", {}) for output in outputs)
    text = "".join("".join(output.get("text") or output["data"]["text/plain"]) for output in outputs)
    assert not re.search(r"(?<![\w.:/])/\w+/\w+", text), "an output holds an absolute path"
    assert "SIMULATED" not in text and "UNRELIABLE" not in text
    assert notebook.stat().st_size < LARGEST_NOTEBOOK
