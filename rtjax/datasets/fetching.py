"""Where a source's files are: in a local folder, or in the cache after a download."""

import hashlib
import os
import warnings
from pathlib import Path, PurePosixPath

import platformdirs

from rtjax.data.files import limits
from rtjax.datasets.sources import File
from rtjax.errors import InputError

_TIMEOUT = 30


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
    import requests

    def fetch(url: str, target: str, _: object) -> None:
        with requests.get(url, stream=True, timeout=_TIMEOUT) as response, open(target, "wb") as output:
            response.raise_for_status()
            for chunk in response.iter_content(1 << 16):
                output.write(chunk)
                limits.check_bytes(url, output.tell())
        if file.unpack is not None:
            Path(target).write_bytes(_unpacked(file, Path(target)))

    cache = cache_folder()
    folder = cache / "data" / hashlib.sha256(file.url.encode()).hexdigest()[:16]
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")
    try:
        return Path(pooch.retrieve(file.url, None, PurePosixPath(file.path).name, folder, downloader=fetch))
    except OSError as error:
        raise InputError(
            f"{file.url} could not be downloaded to {cache} ({error!s:.150}). Check the connection, or put the file "
            f"in a folder as {file.path} and name that with --from."
        ) from None
    finally:
        logger.setLevel(level)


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
