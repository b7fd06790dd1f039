"""Where a source's files are: in a local folder, or in the cache after a download."""

import hashlib
import os
import time
import warnings
from pathlib import Path, PurePosixPath

import platformdirs

from rtjax.data.files import limits
from rtjax.datasets import checksums
from rtjax.datasets.sources import File
from rtjax.errors import InputError

_TIMEOUT = 30
_PAUSES = (0.5, 2.0)  # seconds before the second attempt and the third
_BUSY = (408, 429)


def cache_folder() -> Path:
    return Path(os.environ.get("RTJAX_CACHE") or platformdirs.user_cache_dir("rtjax")).expanduser()


def in_folder(file: File, folder: Path) -> Path:
    """The folder may hold all the data, or only this source's own."""
    parts = PurePosixPath(file.path).parts
    for skipped in range(len(parts)):
        if (path := folder.joinpath(*parts[skipped:])).is_file():
            return path
    raise InputError(
        f"{folder} has no {file.path}. Name another folder, or leave out --from and RTJAX_DATA to download."
    )


def downloaded(file: File) -> Path:
    """The file in the cache, after fetching it if it is not there. A failed download leaves nothing behind."""
    import pooch

    cache = cache_folder()
    folder = cache / "data" / hashlib.sha256(file.url.encode()).hexdigest()[:16]
    cached = folder / PurePosixPath(file.path).name
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")
    try:
        if cached.is_file() and not _is_as_published(file, cached):
            cached.unlink()
        return Path(pooch.retrieve(file.url, None, cached.name, folder, downloader=lambda _, to, __: _fetch(file, to)))
    except OSError as error:
        raise InputError(
            f"{file.url} could not be downloaded to {cache} ({error!s:.150}). Check the connection, or put the file "
            f"in a folder as {file.path} and name that with --from."
        ) from None
    finally:
        logger.setLevel(level)


def _fetch(file: File, target: str) -> None:
    """Tries again after whatever may pass: a lost connection, a busy server, or content that is not as published."""
    import requests

    for pause in (*_PAUSES, None):
        try:
            return _fetch_once(file, Path(target))
        except requests.RequestException as error:
            status = 500 if error.response is None else error.response.status_code
            if pause is None or (status < 500 and status not in _BUSY):
                raise
            time.sleep(pause)


def _fetch_once(file: File, target: Path) -> None:
    import requests

    with requests.get(file.url, stream=True, timeout=_TIMEOUT) as response, target.open("wb") as output:
        response.raise_for_status()
        for chunk in response.iter_content(1 << 16):
            output.write(chunk)
            limits.check_bytes(file.url, output.tell())
    if file.unpack is not None:
        target.write_bytes(_unpacked(file, target))
    if not _is_as_published(file, target):
        raise requests.RequestException("its checksum is not that of the published file")


def _is_as_published(file: File, path: Path) -> bool:
    return file.path not in checksums.KNOWN or checksums.checksum(path.read_bytes()) == checksums.KNOWN[file.path]


def _unpacked(file: File, path: Path) -> bytes:
    assert file.unpack is not None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about R classes that are read as plain data frames
            return file.unpack(path)
    except InputError:
        raise
    except Exception:  # each archive library has errors of its own
        raise InputError(f"The download of {file.url} does not hold {file.path}. Try again, or use --from.") from None
