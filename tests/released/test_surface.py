"""What release 0.1 let users name. Never shorten a list of a release: add the next one's."""

from importlib import import_module
from pathlib import Path

import pytest

from tests.released.surface import surface

LISTS = sorted((Path(__file__).resolve().parents[1] / "fixtures").glob("surface-*.txt"))
SHOWN_IN_DOCS = {
    "rtjax.inference.particle": ("Method", "run_filter"),
    "rtjax.inference.convergence": (),
    "rtjax.statespace.samplers": (),
}


def test_no_released_name_argument_or_flag_is_lost():
    released = {line for path in LISTS for line in path.read_text(encoding="utf-8").splitlines()}
    assert {"rtjax.fit(data at 0)", "rtjax batch --by", "rtjax.models.Renewal(delay optional)"} <= released
    assert sorted(released - set(surface())) == []


@pytest.mark.parametrize("module", SHOWN_IN_DOCS)
def test_the_imports_that_its_docs_showed_still_work(module):
    found = import_module(module)
    assert all(hasattr(found, name) for name in SHOWN_IN_DOCS[module])
