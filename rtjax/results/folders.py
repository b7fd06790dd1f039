"""Writing files and output folders so that nothing half-written looks whole, and nothing unrelated is lost.

A folder's ``run.json`` lists the files that rtjax wrote there. Only those are ever replaced or removed.
"""

import json
import os
import secrets
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rtjax.errors import InputError
from rtjax.results.text import json_bytes

MANIFEST = "run.json"
FORMAT_VERSION = 1
SCRATCH = ".rtjax-tmp-"
"""The prefix of whatever is still being written."""

Content = bytes | Iterable[bytes]


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The folder's ``run.json``, if it has one that rtjax wrote."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    ours = isinstance(manifest, dict) and str(manifest.get("format")).startswith("rtjax-")
    return manifest if ours and isinstance(manifest.get("files"), list) else None


def check_writable(folder: str | os.PathLike[str], names: Iterable[str], kind: str = "fit") -> None:
    """Refuse now, before any long work, what ``publish`` would refuse later. Nothing is left behind."""
    folder = Path(folder).expanduser()
    with writing(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"Cannot write to {folder}: {nearest} is not a folder. Choose another with --out.")
        _owned(folder, names, kind)
        tempfile.TemporaryFile(dir=nearest, prefix=SCRATCH).close()


def write_file(path: str | os.PathLike[str], content: Content) -> None:
    """Write one file, which appears whole or not at all."""
    path = Path(path).expanduser()
    with writing(path):
        if path.is_char_device() or path.is_fifo():  # such as /dev/stdout, which must not be replaced
            with path.open("wb") as stream:
                stream.writelines([content] if isinstance(content, bytes) else content)
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = _scratch_in(path.parent)
        try:
            _write(scratch, content)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def publish(
    folder: str | os.PathLike[str],
    files: Mapping[str, Content],
    manifest: Mapping[str, Any],
    kind: str = "fit",
    *,
    claim: bool = False,
) -> Path:
    """Write ``files`` and a ``run.json``, in the place of an earlier output of the same ``kind``.

    All is written aside first, so a failure such as a full disk leaves the earlier output as it was. While the files
    are renamed into place, ``run.json`` says ``"complete": false``. ``claim`` is for a folder that is known to be
    rtjax's own, even if its ``run.json`` is lost.
    """
    folder = Path(folder).expanduser()
    head = {"format": f"rtjax-{kind}", "format_version": FORMAT_VERSION}
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder):
            earlier = [] if claim and read_manifest(folder) is None else _owned(folder, files, kind)
            for leftover in folder.glob(f"{SCRATCH}*/"):
                shutil.rmtree(leftover, ignore_errors=True)
            stage = _scratch_in(folder)
            try:
                stage.mkdir()
                for name, content in files.items():
                    _write(stage / name, content)
                _write(stage / MANIFEST, json_bytes({**head, "complete": True, **manifest, "files": list(files)}))
                unfinished = json_bytes({**head, "complete": False, "files": [*earlier, *files]})
                with _uninterrupted():
                    write_file(folder / MANIFEST, unfinished)
                    for name in earlier:
                        (folder / name).unlink(missing_ok=True)
                    for name in (*files, MANIFEST):
                        (stage / name).replace(folder / name)
            finally:
                shutil.rmtree(stage, ignore_errors=True)
    return folder


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns the system's refusal into a message for the user."""
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot write to {path}: {reason}. Mend that, or choose another place with --out.") from None


def _owned(folder: Path, names: Iterable[str], kind: str) -> list[str]:
    """The files of an earlier output. Refuses a folder in which one of ``names`` is someone else's file."""
    manifest = read_manifest(folder)
    if manifest is not None and manifest["format"] != f"rtjax-{kind}":
        other = manifest["format"].removeprefix("rtjax-")
        raise InputError(f"{folder} holds the results of a {other}, not of a {kind}. Choose another with --out.")
    listed = [] if manifest is None else [MANIFEST, *manifest["files"]]
    for name in (*names, MANIFEST):
        if os.path.lexists(folder / name) and (name not in listed or (folder / name).is_dir()):
            raise InputError(
                f"{folder / name} is there already, and is not part of a saved {kind}, so it will not be overwritten. "
                "Move it, or choose another folder with --out."
            )
    present = set(os.listdir(folder)) if listed else set()  # so that a listed name cannot lead out of the folder
    return [name for name in dict.fromkeys(map(str, listed)) if name in present and name != MANIFEST]


def _scratch_in(folder: Path) -> Path:
    return folder / f"{SCRATCH}{secrets.token_hex(6)}"


def _write(path: Path, content: Content) -> None:
    with path.open("xb") as file:
        file.writelines([content] if isinstance(content, bytes) else content)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C waits for the few renames that end a save."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    pressed: list[int] = []
    before = signal.signal(signal.SIGINT, lambda number, frame: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
        if pressed:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Two saves to one folder take turns. The lock is on the folder itself, so that it adds no file to the output."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems cannot lock a folder
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
