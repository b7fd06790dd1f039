import pytest

import rtjax
from tests.hubs.configs import written


@pytest.fixture
def hub(tmp_path):
    def make(*tasks, rules=None, **choices):
        return rtjax.Hub(written(tmp_path, *tasks, **(rules or {})), "team-model", **choices)

    return make
