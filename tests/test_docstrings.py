"""Every public callable documents each parameter, and what it returns."""

import inspect
import re

import pytest

import dyadic_dml
from dyadic_dml._results.margeff import MarginalEffects
from dyadic_dml._results.sensitivity import Sensitivity

#: Users are handed these, and never call the class.
HANDED_OUT = (
    dyadic_dml.DyadicResults,
    dyadic_dml.RegressionTable,
    dyadic_dml.Sample,
    MarginalEffects,
    Sensitivity,
)


def is_ours(item):
    return getattr(item, "__module__", "").startswith("dyadic_dml")


def public_callables():
    """Functions, classes that take arguments, and the methods that the package defines."""
    modules = (dyadic_dml, dyadic_dml.datasets, dyadic_dml.plots, dyadic_dml.replication)
    found = {}
    for item in [*(getattr(m, name) for m in modules for name in m.__all__), *HANDED_OUT]:
        if inspect.isclass(item):
            for name in (name for name in dir(item) if not name.startswith("_")):
                if inspect.isroutine(method := getattr(item, name)) and is_ours(method):
                    found[method.__qualname__] = method
        if callable(item) and item not in HANDED_OUT:
            found[item.__qualname__] = item
    return found


def section(doc, title):
    """The body of a section in numpy's style, or an empty string."""
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^[\w ]+\n-{{3,}}$|\Z)", doc, re.M | re.S)
    return found[1] if found else ""


CALLABLES = public_callables()


@pytest.mark.parametrize("name", CALLABLES)
def test_parameters_and_result_are_documented(name):
    item = CALLABLES[name]
    doc, signature = inspect.cleandoc(item.__doc__ or ""), inspect.signature(item)
    heads = re.findall(r"^[^\s:][^:\n]*", section(doc, "Parameters"), re.M)
    documented = {word for head in heads for word in re.findall(r"\w+", head)}
    # These two only gather the keywords that are documented by name, or are refused.
    gathering = {"unknown", "extras"}
    lacking = sorted(set(signature.parameters) - documented - gathering - {"self"})
    gives_nothing = signature.return_annotation in (None, "None", "NoReturn")
    gives_nothing |= getattr(signature.return_annotation, "_name", None) == "NoReturn"
    if not (inspect.isclass(item) or gives_nothing or section(doc, "Returns")):
        lacking.append("Returns")
    assert doc
    assert not lacking
