"""The checksums of the published files of which a whole copy was at hand, by their place in a folder of data."""

import codecs
import hashlib

KNOWN = {
    "hasan_scandinavia/Denmark.txt": "59ea8491a708c41fb2c973cd77f0a71bbaf8338b91367d574805d55b68389acb",
    "hasan_scandinavia/Norway.txt": "58778513d258cea912d24eb239e9f09a4da7b0e876b09bcb804f1619d2226385",
    "hasan_scandinavia/Sweden.txt": "eab68c951daad910bf8b77e584b83d043bbcd4217ac7f858ae86abac7db7e95d",
    "italy_dpc/dpc-covid19-ita-regioni.csv": "ba8455b694c4723ce188730f8e7320fcfea0d62df9284a88d5778ec61c0f0396",
    "italy_dpc/popolazione-istat-regione-range.csv": (
        "7e692c884a6b489027f39f73ae98310a81feb5c3426799fd5828a941f0113ff2"
    ),
    "nyt/us-states.csv": "5e4eb4eb9af895da7802cde72c3f425ad19cca190d37394020b05057e9d27f4e",
    "react1/positive.csv": "4aef90494475ce813352a89612143dbc76f11b7ada4786cdf5c97b7d83a1243e",
    "react1/total.csv": "783448c67cfefed448d2a83d3c19cdfc41df1eec6779c7c8c3f22a7414c92da9",
    "spannaus/08-31/New York-covid.txt": "f00180a972900842edcb564cb9aa6d2c746a3e3f148b7b64be848ec00c53e7dd",
    "spannaus/08-31/Tennessee-covid.txt": "6a4239fca7f853650a7df8169df9613f405d7489ff4f2bf095a6d908f5f05723",
    "spannaus/09-30/New York-covid.txt": "be82460bf70c6ca760779a0643d0c69cdbe8685bd432e906904bc644f185ce5a",
    "spannaus/09-30/Tennessee-covid.txt": "734a3b7322bc37391c80305b2f03072cf0ef361ffe2011a790c9c62ae2cc04bc",
}


def checksum(content: bytes) -> str:
    """SHA-256, whatever the line endings and byte-order mark, which Git and editors change in copies of a text."""
    return hashlib.sha256(content.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").strip()).hexdigest()
