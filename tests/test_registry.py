import pytest

import rtjax
from rtjax.contracts import components
from rtjax.core import registry
from rtjax.core.settings import REQUIRED, build, describe, to_plain


def example(cls):
    return build(cls, {s.name: s.example for s in describe(cls) if s.default is REQUIRED or s.name == "population"})


@pytest.mark.parametrize("name", registry.MODELS)
def test_a_model_keeps_its_protocols(name):
    model = example(registry.model_class(name))
    assert isinstance(model, components.Model) and isinstance(model, components.Simulator)
    assert set(model.engines) <= set(registry.ENGINES)


@pytest.mark.parametrize("name", registry.BASELINES)
def test_a_baseline_keeps_its_protocol(name):
    assert isinstance(example(registry.model_class(name)), components.Baseline)


@pytest.mark.parametrize("name", registry.ENGINES)
def test_an_engine_keeps_its_protocol(name):
    engine = example(registry.engine_class(name))
    assert isinstance(engine, components.Engine)
    assert build(type(engine), to_plain(engine)) == engine


@pytest.mark.parametrize("package", [rtjax, rtjax.models, rtjax.baselines, rtjax.inference, rtjax.datasets])
def test_each_public_name_has_a_docstring(package):
    for name in package.__all__:
        text = getattr(package, name).__doc__
        assert text and not text.startswith(f"{name}("), name  # a dataclass makes up one from its signature
