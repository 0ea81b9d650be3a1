"""Every public function and class is documented, and its example gives what it shows."""

import doctest
import inspect

import pytest

import sparsedepth_spark
from sparsedepth_spark import SparseDepth, ml, mlflow

MODULES = sparsedepth_spark, ml, mlflow
PUBLIC = {name: getattr(own, name) for own in MODULES for name in own.__all__ if name[0] != "_"}
PUBLIC |= {n: f for n, f in inspect.getmembers(SparseDepth, inspect.isfunction) if n[0] != "_"}
PUBLIC["setParams"] = ml.SparseDepthEstimator.setParams
ON_SPARK = [name for name, own in PUBLIC.items() if ">>> frame = spark." in own.__doc__]


def run(name, names):
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(test, clear_globs=False)
    assert tried and not failed
    return test.globs


@pytest.fixture(scope="module")
def names():
    return run("SparseDepth", {})


@pytest.mark.parametrize("name", [name for name, own in PUBLIC.items() if inspect.isfunction(own)])
def test_each_parameter_and_the_result_are_described(name):
    signature, text = inspect.signature(PUBLIC[name]), inspect.getdoc(PUBLIC[name])
    described = text.partition("Parameters\n")[2].partition("Returns\n")[0]
    assert [own for own in signature.parameters if own != "self" and own not in described] == []
    assert ("Returns\n" in text) == (signature.return_annotation not in ("None", None))


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - ON_SPARK))
def test_the_example_gives_what_it_shows(name, names, folder):
    run(name, names)


@pytest.mark.parametrize("name", ON_SPARK)
def test_the_example_on_spark_gives_what_it_shows(name, names, spark):
    run(name, names | {"spark": spark})
