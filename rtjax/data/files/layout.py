"""Finds the table among a file's rows: its header, and the titles, units, totals and footnotes around it."""

import re
from collections import Counter

import pandas as pd

from rtjax.data.files import limits, periods
from rtjax.data.files.cells import key_of, kind_of, text_of
from rtjax.data.files.names import KNOWN, TOTALS
from rtjax.data.files.text_files import Row
from rtjax.errors import InputError, Notice

_SAMPLE = 80
_SUMMARY = re.compile(rf"(grand_|sub)?({'|'.join(TOTALS)}|average|mean)(_\w+)?")
_UNIT = re.compile(r"[(\[].*[)\]]|units?|[ymd]{2,4}\W[ymd]{2}\W[ymd]{2,4}", re.I)


def arrange(
    rows: list[Row], name: str, separator: str = "", *, line_list: bool = False
) -> tuple[pd.DataFrame, list[Notice]]:
    """The table's cells under their column names, indexed by line. In a ``line_list``, a row may lack its date."""
    if not rows:
        raise InputError(f"{name} is empty. It needs a header and a row for each date.")
    shape = _Shape(rows, line_list)
    start = next((i for i, (_, cells) in enumerate(rows[:_SAMPLE]) if shape.fits(cells)), min(len(rows), _SAMPLE))
    at = _header(rows, start, shape, separator)
    header = [] if at is None else [text_of(cell) for cell in rows[at][1]]
    first = start if at is None else at + 1
    body = [row for i, row in enumerate(rows[first:], first) if i >= start or not shape.is_heading(row[1])]
    repeated = None if at is None else rows[at][1]
    body = [row for row in body if row[1] != repeated and not _is_comment(row[1], shape)]

    left_out = []
    for end in (-1, 0):
        while len(body) > 1 and shape.is_margin(body[end][1], below=end == -1):
            left_out.append(body.pop(end)[0])
    notices = []
    if left_out:
        lines = ", ".join(map(str, sorted(left_out)[:8]))
        notices.append(Notice("rows-left-out", f"Totals or notes in {name} were left out: line {lines}.", "note"))
    if header and separator:
        header = _check_widths(header, body, name, separator)

    width = max([len(header), *(len(cells) for _, cells in body)])
    limits.check_shape(name, len(body), width)
    padded = [cells if len(cells) == width else cells + [""] * (width - len(cells)) for _, cells in body]
    frame = pd.DataFrame(padded, index=[line for line, _ in body], columns=range(width), dtype=object)
    header += [""] * (width - len(header))
    kept = [i for i in range(width) if header[i] or (frame[i] != "").any()]
    return frame[kept].set_axis(column_names([header[i] for i in kept]), axis=1), notices


def column_names(header: list[str]) -> list[str]:
    """Distinct names. A column that has none is called by its place, and a second ``cases`` is ``cases (2)``."""
    seen: Counter[str] = Counter()
    names = []
    for place, cell in enumerate(header, start=1):
        name = " ".join(cell.split()) or f"column {place}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


class _Shape:
    """What the rows of data look like, to judge by the later ones of a sample."""

    def __init__(self, rows: list[Row], line_list: bool) -> None:
        self.line_list = line_list
        sample = [cells for _, cells in rows[:_SAMPLE]]
        sample = sample[len(sample) // 3 or len(sample) > 1 :]
        self.width = Counter(map(len, sample)).most_common(1)[0][0]
        self.filled = max(Counter(map(_filled, sample)).most_common(1)[0][0], 1)
        self.kinds: dict[int, str] = {}
        for column in range(min(self.width, 40)):
            kinds = Counter(_kind(cells[column]) for cells in sample if column < len(cells))
            del kinds["missing"]
            if kinds and (kind := max(kinds, key=lambda k: (kinds[k], k != "text"))) != "text":
                self.kinds[column] = kind
        dated = [column for column, kind in self.kinds.items() if kind == "date"]
        dated = dated or [column for column, kind in self.kinds.items() if kind == "period"]
        self.dated = bool(dated)
        self.key = next(iter(dated or self.kinds), None)

    def tally(self, cells: list) -> tuple[int, int]:
        """In the columns of numbers and dates, how many cells are of their column's kind, and how many of another."""
        pairs = [(_kind(cells[i]), kind) for i, kind in self.kinds.items() if i < len(cells)]
        return sum(a == b for a, b in pairs), sum(a not in (b, "missing") for a, b in pairs)

    def fits(self, cells: list) -> bool:
        if self.key is None or self.key >= len(cells) or _kind(cells[self.key]) != self.kinds[self.key]:
            return False
        if self.kinds[self.key] == "period" and _filled(cells) == 1 < self.filled:  # a title such as "March 2024"
            return False
        labelled = kind_of(cells[0]) == "text" and 0 in self.kinds  # such as "Exported on, 2024-01-31"
        return not (labelled and self.tally(cells)[0] == 1)

    def is_heading(self, cells: list) -> bool:
        alike, unlike = self.tally(cells)
        if self.line_list and _filled(cells) > 1:
            return sum(bool(_UNIT.fullmatch(text_of(cell))) for cell in cells) > alike
        keyed = self.dated or self.key == 0  # a table that is keyed by name may have such a row of data
        return not alike and (keyed or unlike > 1 or any(_UNIT.fullmatch(text_of(cell)) for cell in cells))

    def is_margin(self, cells: list, *, below: bool) -> bool:
        """Whether a row at the edge of the table is a total or a footnote."""
        if self.key is None or self.fits(cells):
            return False
        label = next((cell for cell in cells if cell != ""), "")
        undated = self.key >= len(cells) or not re.search(r"\d", text_of(cells[self.key]))
        # Beside a mistyped date, "all" is the row's stratum.
        if any(isinstance(c, str) and _SUMMARY.fullmatch(key_of(c)) for c in (cells if undated else [label])):
            return True
        if self.line_list and _filled(cells) > 1:
            return False
        prose = below and isinstance(label, str) and kind_of(label) == "text" and not label[0].isdigit()
        keyed = self.dated or (self.key == 0 and " " in str(label))
        return prose and ((keyed and not self.tally(cells)[0]) or (_filled(cells) == 1 and ":" in label))


def _header(rows: list[Row], start: int, shape: _Shape, separator: str) -> int | None:
    if shape.key is None:
        return max(range(start), key=lambda i: (min(_filled(rows[i][1]), shape.filled), -i))

    def merit(i: int) -> tuple[int, ...]:
        texts = [text_of(cell) for cell in rows[i][1]]
        units = any(_UNIT.fullmatch(text) for text in texts)
        known = sum(key_of(text) in KNOWN for text in texts)
        if shape.line_list:  # a first case whose date is "pending" looks much like a header, but comes after it
            return shape.tally(rows[i][1])[1] - 2 * units, _filled(texts), known, -i
        return shape.tally(rows[i][1])[1] + known - 2 * units, _filled(texts), i

    wide = [i for i in range(start) if _filled(rows[i][1]) >= shape.filled / 2]
    if separator == " ":  # any title splits into words, so only their number tells it from a header
        wide = [i for i in wide if len(rows[i][1]) in (shape.width, shape.width - 1)]
    named = [i for i in wide if _filled(rows[i][1]) > 1 or len(rows[i][1]) == shape.width]
    if named:
        return max(named, key=merit)
    numbered = start < len(rows) and not shape.dated and kind_of(rows[start][1][0]) in ("text", "missing")
    return start if numbered else None  # such as "region,1,2,3"


def _check_widths(header: list[str], body: list[Row], name: str, separator: str) -> list[str]:
    """Refuse rows with more cells than the header has, which would put numbers in the wrong columns."""
    longer = [(line, cells) for line, cells in body if len(cells) > len(header) and any(cells[len(header) :])]
    if not longer:
        return header
    if len(longer) == len(body) and all(len(c) == len(header) + 1 and c[0].isdigit() for _, c in body):
        return ["", *header]  # R writes no name above its row numbers
    line, cells = longer[0]
    raise InputError(
        f"{name}, line {line} has {len(cells)} cells, but the header has {len(header)}. "
        f"Put quotation marks around any value that holds {separator!r}, or name every column."
    )


def _is_comment(cells: list, shape: _Shape) -> bool:
    first = cells[0]
    return isinstance(first, str) and first.startswith(("# ", "% ", "//")) and not shape.fits(cells)


def _kind(cell: object) -> str:
    kind = kind_of(cell)
    return "period" if kind == "text" and periods.parse(text_of(cell)) else kind


def _filled(cells: list) -> int:
    return sum(cell != "" for cell in cells)
