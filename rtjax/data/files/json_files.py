"""The table in a JSON file: records, lines of records, or columns, at the top or within a service's answer."""

import json
import re
from collections.abc import Iterator

import pandas as pd

from rtjax.data.files import limits
from rtjax.data.files.containers import choose
from rtjax.errors import InputError

_DEEPEST = 4


def is_json(text: str) -> bool:
    return bool(re.match(r"\s*(\[\s*[\[{\]]|\[\s*[\d\"][^\n]*,|\[\s*\n|\{\s*[\"}])", _bare(text[:2000])))


def records(text: str, name: str, sheet: str | None) -> pd.DataFrame:
    """``sheet`` chooses among several tables, by the keys that lead to one."""
    text = _bare(text)
    limits.check_shape(name, text.count("{") // _DEEPEST, 1)
    limits.check_shape(name, 1, text.count(","))
    try:
        try:
            content = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            content = json.loads("[" + ",\n".join(line for line in text.split("\n") if line.strip()) + "]")
        found = dict(_tables(content, "", name))
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno} is not valid JSON: {error.msg}. Fetch it again.") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        found = {}
    if not found:
        raise InputError(f'{name} is JSON, but has no list of records like [{{"date": "2024-03-31", "cases": 5}}].')
    long = [path for path, frame in found.items() if len(frame) >= limits.LEAST_ROWS]
    return found[choose(list(found), long, name, sheet, "list")]


def _bare(text: str) -> str:
    """Lines of comment or of a code fence become empty."""
    return re.sub(r"(?m)^(?:```|//|# ).*", "", text)


def _tables(content: object, path: str, name: str) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(content, list) and content:
        if all(isinstance(row, dict) for row in content):
            rows = [_flat(row) for row in content]
            limits.check_shape(name, len(rows), len({key for row in rows for key in row}))
            yield path or "data", pd.DataFrame(rows, dtype=object)
        elif all(isinstance(row, list) and len(row) == len(content[0]) for row in content):
            named = all(isinstance(cell, str) for cell in content[0])
            header = content[0] if named else [""] * len(content[0])
            yield path or "data", pd.DataFrame(content[named:], columns=header, dtype=object)
    elif isinstance(content, dict) and content:
        values = list(content.values())
        if isinstance(content.get("columns"), list) and isinstance(content.get("data"), list):
            yield path or "data", pd.DataFrame(content["data"], columns=content["columns"], dtype=object)
        elif len(values) > 1 and all(_is_column(value, values[0]) for value in values):
            frame = pd.DataFrame(content, dtype=object)
            by_row = all(re.match(r"\d", key) for key in content)
            frame = frame.T if by_row else frame
            numbered = all(str(label).isdecimal() and len(str(label)) < 8 for label in frame.index)
            yield path or "data", frame.reset_index(drop=True) if numbered else frame
        elif path.count("/") < _DEEPEST:
            for key, value in content.items():
                if key != "schema":
                    yield from _tables(value, f"{path}/{key}" if path else key, name)


def _is_column(value: object, first: object) -> bool:
    if isinstance(value, list) and isinstance(first, list):
        return len(value) == len(first) and not any(isinstance(cell, list | dict) for cell in value)
    if isinstance(value, dict) and isinstance(first, dict):
        return value.keys() == first.keys() and not any(isinstance(cell, list | dict) for cell in value.values())
    return False


def _flat(record: dict[str, object]) -> dict[str, object]:
    """Map services wrap each row in ``attributes`` or ``properties``. Other inner keys become ``outer.inner``."""
    row: dict[str, object] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            row |= {k if key in ("attributes", "properties") else f"{key}.{k}": v for k, v in value.items()}
        else:
            row[key] = value
    return row
