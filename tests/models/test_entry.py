"""The six formula functions: what they show, and what they pass on."""

import inspect

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import make
from numpy.testing import assert_allclose

import dyadic_dml
from dyadic_dml.exceptions import KeywordError, SpecificationError

SHARED = {"controls", "always", "weights", "subset", "missing", "max_gb", "self_pairs"}
#: For each function: its class, and the keywords that it shows beside the shared ones.
ENTRIES = {
    "logit": (dyadic_dml.DyadicLogit, {"absorb", "offset"}),
    "probit": (dyadic_dml.DyadicProbit, {"absorb", "offset"}),
    "poisson": (dyadic_dml.DyadicPoisson, {"absorb", "offset", "exposure"}),
    "ols": (dyadic_dml.DyadicOLS, {"absorb", "offset"}),
    "iv": (dyadic_dml.DyadicIV, {"absorb", "offset", "instruments"}),
    "ate": (dyadic_dml.DyadicATE, {"estimand", "clip", "by"}),
}


def entry(kind):
    """The function, and arguments with which it works."""
    data = make("ols" if kind == "ate" else kind).assign(d=lambda rows: 1 * (rows["d"] > 0))
    return getattr(smf, f"dyadic_{kind}"), data, {"instruments": "z1"} if kind == "iv" else {}


@pytest.mark.parametrize("kind", ENTRIES)
def test_it_shows_its_own_keywords_and_passes_each_on(kind, monkeypatch):
    function, (model, own) = getattr(dyadic_dml, f"dyadic_{kind}"), ENTRIES[kind]
    parameters = inspect.signature(function).parameters.values()
    assert {p.name for p in parameters if p.kind is p.KEYWORD_ONLY} == SHARED | own
    for part in (".. math::", "\nExamples\n", "\nReferences\n"):
        assert part in inspect.getdoc(function)
    monkeypatch.setattr(model, "from_formula", lambda **arguments: arguments)
    given = {name: object() for name in ("formula", "data", "nodes", "model", *SHARED, *own)}
    assert function(**given) == given


@pytest.mark.parametrize("kind", ENTRIES)
def test_its_defaults_are_those_of_the_class(kind):
    function, data, needed = entry(kind)
    hidden = {"absorb": None, "offset": None, "exposure": None}
    found = function("y ~ d", data, controls="x1", **needed, **hidden)
    expected = ENTRIES[kind][0].from_formula("y ~ d", data, controls="x1", **needed)
    assert type(found) is type(expected)
    assert str(found.fit(n_rep=2).summary()) == str(expected.fit(n_rep=2).summary())


@pytest.mark.parametrize("kind", ENTRIES)
def test_a_formula_sees_the_callers_names_and_not_the_functions(kind):
    function, data, needed = entry(kind)

    def offset(x):  # The name of a parameter, which must not hide this.
        return np.tanh(x)

    a, b = (
        model.fit(method="dml", n_rep=1).params
        for model in (
            function("y ~ d", data, controls="offset(x1)", **needed),
            function("y ~ d", data, controls="np.tanh(x1)", **needed),
        )
    )
    assert_allclose(a, b)
    with pytest.raises(SpecificationError, match="'max_gb' in controls= is not a column"):
        function("y ~ d", data, controls="I(x1 * max_gb)", **needed)


@pytest.mark.parametrize(
    ("kind", "keywords", "error", "message"),
    [
        *((kind, {"n_rep": 3}, KeywordError, r"Give it to fit\(\)") for kind in ENTRIES),
        *((kind, {"control": "x1"}, KeywordError, "Did you mean 'controls'") for kind in ENTRIES),
        ("ols", {"instruments": "x1"}, KeywordError, "dyadic_iv"),
        ("ate", {"absorb": "node_i"}, SpecificationError, "takes no absorb="),
        ("logit", {"exposure": "x1"}, SpecificationError, "exposure="),
        ("iv", {}, SpecificationError, "instruments="),
    ],
)
def test_a_wrong_or_missing_keyword_is_explained(kind, keywords, error, message):
    function, data, _ = entry(kind)
    with pytest.raises(error, match=message):
        function("y ~ d", data, **keywords)
