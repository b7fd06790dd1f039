import os
from pathlib import Path

import pytest

from rtjax.core import loaded_code

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_configure(config):
    """Workers, the commands that tests start and later runs share compiled code. `--cache-clear` removes it."""
    if hasattr(config, "cache"):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(config.cache.mkdir("jax")))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.02")


@pytest.fixture(scope="module", autouse=True)
def room_for_code():
    """Many tests call kernels without a fit, which would see to this."""
    loaded_code.make_room()


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party data beside the checkout, which is not distributed with it."""
    if not SHARED.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI must run the tests on third-party data, but {SHARED} is absent")
        pytest.skip("the third-party data in ../shared is absent")
    return SHARED
