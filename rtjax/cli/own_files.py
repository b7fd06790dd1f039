"""Single files that a command writes. One is replaced only if rtjax wrote it there, and nobody has changed it since.

A header cannot show that, as real data can have any header. So a checksum of each file is kept in the cache.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from rtjax.cli.printing import say
from rtjax.errors import InputError


def require_own(path: Path, flag: str = "--out", content: bytes | None = None) -> None:
    """Refuse a path whose file may be the user's. A file that holds ``content`` already has nothing to lose."""
    path = path.expanduser()
    if not (path.is_file() and path.stat().st_size):
        return
    with path.open("rb") as file:
        found = hashlib.file_digest(file, "sha256").hexdigest()
    known = [] if content is None else [hashlib.sha256(content).hexdigest()]
    with suppress(OSError):
        known.append(_record(path).read_text(encoding="ascii", errors="replace"))
    if found not in known:
        raise InputError(
            f"{path} is there already, and is not as rtjax wrote it, so it may hold real data. "
            f"Remove it, or choose another name with {flag}."
        )


def write_own(path: Path, content: bytes, flag: str = "--out") -> None:
    """Write a file, unless that would replace one of the user's. ``flag`` is the option that named it."""
    from rtjax.results.folders import write_file

    require_own(path, flag, content)
    write_file(path, content)
    with suppress(OSError):  # without a cache, the file is merely never replaced
        record = _record(path.expanduser())
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_text(hashlib.sha256(content).hexdigest(), encoding="ascii")


def require_different(out: Path | None, plot: Path | None) -> None:
    if out and plot and out.expanduser().resolve() == plot.expanduser().resolve():
        raise InputError("--out and --plot name the same file. Give each its own.")


def write_all(files: list[tuple[Path, bytes, str]]) -> None:
    """Each path with its content and flag, or none if any is the user's."""
    for path, content, flag in files:
        require_own(path, flag, content)
    for path, content, flag in files:
        write_own(path, content, flag)
        say(f"\nWrote {path}.")


def _record(path: Path) -> Path:
    from rtjax.datasets.fetching import cache_folder

    return cache_folder() / "written" / hashlib.sha256(os.fsencode(path.resolve())).hexdigest()
