"""Other packages' table makers on our results, and what importing the package does."""

import subprocess
import sys

import pytest
import statsmodels.formula.api as smf
from cases import make, model
from statsmodels.iolib.summary2 import summary_col

import dyadic_dml


@pytest.fixture(scope="module")
def fits():
    data = make("logit")
    built = model("logit", data)
    return [
        built.fit(n_rep=2),
        built.fit(method="mle"),
        model("iv", make("iv")).fit(n_rep=1),
        smf.ols("y ~ d", data).fit(),
    ]


def assert_shows(text, fits):
    for fit in fits:
        assert f"{fit.params['d']:.3f}" in text
        assert f"{fit.bse['d']:.3f}" in text


def test_summary_col(fits):
    assert_shows(summary_col(fits, float_format="%.3f", stars=True).as_text(), fits)


def test_stargazer(fits):
    assert_shows(pytest.importorskip("stargazer.stargazer").Stargazer(fits).render_latex(), fits)


def test_maketables(fits):
    assert_shows(pytest.importorskip("maketables").ETable(fits).make(type="tex"), fits)


def test_our_own_table(fits):
    text = dyadic_dml.regression_table(fits).as_text()
    assert_shows(text, fits)
    assert "Logit DML" in text


def test_the_import_is_light_and_overwrites_nothing():
    script = """if True:
        import sys, statsmodels.formula.api as smf
        smf.dyadic_ols, before = "theirs", set(sys.modules)
        import dyadic_dml
        assert smf.dyadic_ols == "theirs" and smf.dyadic_iv is dyadic_dml.dyadic_iv
        print(*{name.split(".")[0] for name in set(sys.modules) - before})
    """
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not {"sklearn", "glmnet", "matplotlib", "tqdm", "joblib", "dask"} & set(
        loaded.stdout.split()
    )
