"""What follows from a series' name: its seed and its folder."""

import hashlib
import re
import unicodedata

_LONGEST_STEM = 40


def series_seed(seed: int, name: str) -> int:
    """A seed that depends on the run's seed and the series' name, and on nothing else."""
    return int.from_bytes(_digest(f"{seed}:{name}")[:4], "big") >> 1


def folder_name(name: str) -> str:
    """A readable stem and a hash: safe on every file system, and distinct for names that differ only in case."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    stem = re.sub(r"[^a-z0-9]+", "-", letters)[:_LONGEST_STEM].strip("-")
    return f"{stem or 'series'}-{_digest(name).hex()[:10]}"


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode(errors="surrogatepass")).digest()
