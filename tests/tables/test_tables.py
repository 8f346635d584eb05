"""Regression tables: their numbers, their options and each output format."""

import html
import pickle
import re
import shutil
import subprocess
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from dyadic_dml._tables import regression_table
from dyadic_dml.exceptions import DataWarning, SpecificationError

SPECIAL = r"a_b 5% R&D #1 $x$ ^ ~ {c} \d <e> f|g *h* `i` [j](k)"
MINUS, TIMES = "\N{MINUS SIGN}", "\N{MULTIPLICATION SIGN}"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1200, 2)), columns=["dist", "size"])
    frame["region"] = rng.choice(["east", "north", "west"], 1200)
    frame["y"] = 12 - frame["dist"] + 0.05 * frame["size"] + rng.normal(size=1200)
    frame["link"] = (frame["y"] > 12).astype(int)
    return frame


@pytest.fixture(scope="module")
def ols(data):
    return smf.ols("y ~ dist * C(region) + size", data).fit(cov_type="HC1")


@pytest.fixture(scope="module")
def logit(data):
    return smf.logit("link ~ dist", data).fit(disp=0)


def figures(terms, **attributes):
    """A stand-in result from {term: (coefficient, error)} or {term: (coefficient, error, p)}."""
    frame = pd.DataFrame.from_dict(terms, orient="index")
    columns = dict(zip(["params", "bse", "pvalues"], (frame[c] for c in frame), strict=False))
    return SimpleNamespace(**columns, **attributes)


def dml():
    return figures(
        {"dist": (-1.5, 0.25, 0.001)},
        model=SimpleNamespace(endog_names="link"),
        estimator="Logit DML",
        cov_type="dyadic",
        crossfit="within",
        n_folds=5,
        n_rep=10,
        n_controls=139,
        nobs=4656.0,
        n_nodes=97,
    )


def parse(table):
    return ElementTree.fromstring(
        table.as_html()
        .replace("<br>", "\n")
        .replace("&minus;", MINUS)
        .replace("&times;", TIMES)
        .replace("<sup>", "^")
        .replace("</sup>", "")
    )


def rows(table, block=0):
    """The body (block 0) or the footer (block 1), as a reader of the HTML sees it."""
    found = parse(table).findall("tbody")[block]
    return [["".join(cell.itertext()).replace(MINUS, "-") for cell in row] for row in found]


def terms(table):
    return [row[0] for row in rows(table)[::2]]


def footer(table):
    return {row[0]: row[1:] for row in rows(table, 1)}


def test_text_layout():
    table = regression_table(
        [dml(), figures({"dist": (-12.25, 1.5), "size": (0.5, 0.125)})],
        names=["Ours", "Paper"],
        groups=["Agreements", "Agreements"],
        footer=["nobs"],
        caption="Trade",
    )
    assert table.as_text().splitlines() == [
        "Trade",
        "===================================",
        "                    Agreements",
        "               --------------------",
        "                  Ours       Paper",
        "-----------------------------------",
        "dist           -1.500***   -12.250",
        "               (0.250)      (1.500)",
        "size                         0.500",
        "                            (0.125)",
        "-----------------------------------",
        "Observations     4,656",
        "===================================",
        "Standard errors in parentheses.",
        "* p < 0.1, ** p < 0.05,",
        "*** p < 0.01. Stars are not",
        "computed for Paper.",
    ]
    assert str(table) == repr(table) == pickle.loads(pickle.dumps(table)).as_text()
    assert table._repr_html_() == table.as_html()


def test_statistics_are_the_results_own(data):
    small = data.head(6)
    for use_t, letter in [(True, "t"), (False, "z")]:
        fit = smf.ols("y ~ dist", small).fit(use_t=use_t)
        low, high = fit.conf_int(0.1).loc["dist"]
        table = regression_table(fit, keep="dist", stat="ci", alpha=0.1, stars=False)
        assert rows(table) == [
            ["dist", f"{fit.params['dist']:.3f}"],
            ["", f"[{low:.3f}, {high:.3f}]"],
        ]
        assert "90% confidence" in table.as_html()
        table = regression_table(fit, keep="dist", stat="t", digits=2)
        assert rows(table)[1] == ["", f"({fit.tvalues['dist']:.2f})"]
        assert f"{letter} statistics" in table.as_html()


@pytest.mark.parametrize(
    ("stars", "counts"),
    [
        (True, [3, 2, 1, 0, 0]),
        ([0.001, 0.06], [1, 1, 1, 0, 0]),
        (0.02, [1, 1, 0, 0, 0]),
        (False, [0] * 5),
    ],
)
def test_stars_count_the_thresholds_above_the_pvalue(stars, counts):
    fit = figures({str(p): (1, 1, p) for p in [0.009, 0.01, 0.05, 0.1, np.nan]})
    table = regression_table(fit, stars=stars)
    assert [row[1].count("*") for row in rows(table)[::2]] == counts
    assert ("p <" in table.as_text()) == bool(stars)


@pytest.mark.parametrize(
    ("value", "error", "printed"),
    [
        (-0.0001, 0.2, ["0.000", "(0.200)"]),
        (-0.00123, 0.00004, ["-0.001230", "(0.000040)"]),
        (3.2e-9, 1.5e-10, [f"3.20{TIMES}10^-9", f"(1.50{TIMES}10^-10)"]),
        (2.0, 1e-16, ["2.000", f"(1.00{TIMES}10^-16)"]),
        (1.0, 3e12, ["1.000", f"(3.00{TIMES}10^12)"]),
        (0.0002, np.nan, ["0.00020", "(n/a)"]),
        (1.0, np.inf, ["1.000", "(inf)"]),
        (0.0, 0.0, ["0.000", "(0.000)"]),
    ],
)
def test_rounding(value, error, printed):
    assert [row[1] for row in rows(regression_table(figures({"x": (value, error)})))] == printed


def test_an_interval_shows_whether_it_excludes_zero():
    fit = figures({"x": (-0.2, 0.1)}, conf_int=lambda alpha: np.array([[-0.3998, -0.0002]]))
    assert rows(regression_table(fit, stat="ci"))[1] == ["", "[-0.400, -0.00020]"]


def test_array_results_are_named_and_labels_join_rows(data, logit):
    bare = sm.Logit(data["link"].to_numpy(), sm.add_constant(data["dist"].to_numpy())).fit(disp=0)
    table = regression_table(
        [logit, bare, bare._results], labels={"const": "Intercept", "x1": "dist"}
    )
    assert terms(table) == ["Intercept", "dist"]
    assert rows(table)[3][1:] == [f"({logit.bse['dist']:.3f})"] * 3


def test_plain_errors_are_matched_by_name():
    fit = SimpleNamespace(params=pd.Series({"a": 1, "b": 6}), bse=pd.Series({"b": 2, "a": 4}))
    assert [r[1] for r in rows(regression_table(fit, stat="t", digits=2))[1::2]] == [
        "(0.25)",
        "(3.00)",
    ]
    fit.bse = pd.Series([2, 4])
    with pytest.raises(SpecificationError, match="same names"):
        regression_table(fit)


def test_keep_drop_and_order(ols):
    levels = ["C(region)[T.north]", "C(region)[T.west]"]
    assert terms(regression_table(ols, keep=["size", "C(region)"])) == [*levels, "size"]
    table = regression_table(ols, drop=[re.compile("region")], order=["size", "dist"])
    assert terms(table) == ["size", "dist", "Intercept"]
    table = regression_table(ols, keep="dist:C(region)", drop=f"dist:{levels[0]}")
    assert terms(table) == [f"dist:{levels[1]}"]


def test_whole_terms_survive_awkward_levels():
    names = ["age[T.(20, 30]]", "age[T.[30, 40)]", "age[T.9:30]", "I(age[1:])", "aged"]
    fit = figures(dict.fromkeys(names, (1, 1)))
    assert terms(regression_table(fit, keep="age")) == names[:3]


def test_labels_reach_levels_interactions_and_the_footer(ols):
    labels = {"dist": "Distance", "C(region)": "Region", "y": "Trade", "nobs": "N"}
    table = regression_table(ols, labels=labels, keep=re.compile("west"))
    assert terms(table) == ["Region: west", f"Distance {TIMES} Region: west"]
    assert footer(table)["Dependent variable"] == ["Trade"]
    assert footer(table)["N"] == ["1,200"]


def test_default_footer_tells_the_columns_apart(data, ols, logit):
    poisson = smf.glm("link ~ dist", data, family=sm.families.Poisson()).fit()
    assert footer(regression_table([ols, poisson, dml(), figures({"dist": (1, 1)})])) == {
        "Dependent variable": ["y", "link", "link", ""],
        "Estimator": ["OLS", "Poisson GLM", "Logit DML", ""],
        "Standard errors": ["HC1", "Classical", "Dyadic", ""],
        "Cross-fitting": ["", "", "Within folds", ""],
        "Folds": ["", "", "5", ""],
        "Repetitions": ["", "", "10", ""],
        "Controls": ["", "", "139", ""],
        "Observations": ["1,200", "1,200", "4,656", ""],
        "Nodes": ["", "", "97", ""],
        "R²": [f"{ols.rsquared:.3f}", "", "", ""],
    }
    assert footer(regression_table(logit)) == {
        "Dependent variable": ["link"],
        "Estimator": ["Logit"],
        "Standard errors": ["Classical"],
        "Observations": ["1,200"],
    }


def test_footer_of_other_stock_models(data, logit):
    glm = smf.glm("link ~ dist", data, family=sm.families.Binomial()).fit()
    others = [smf.rlm("y ~ dist", data).fit(), smf.quantreg("y ~ dist", data).fit()]
    assert footer(regression_table([glm, *others], footer=["bic", "llf", "cov_type"])) == {
        "BIC": [f"{logit.bic:.3f}", "", ""],
        "Log-likelihood": [f"{logit.llf:.3f}", "", ""],
        "Standard errors": ["Classical", "", "Kernel"],
    }


def test_extra_rows(ols):
    values = [True, np.False_, None, np.nan, 12345, -0.5, "2000"]
    table = regression_table([ols] * 7, footer=[], extra_rows={"Own": values})
    assert footer(table) == {"Own": ["Yes", "No", "", "", "12,345", "-0.500", "2000"]}


def test_only_neighbours_share_a_group(logit):
    table = regression_table([logit] * 5, groups=["A", "A", None, "B", "A"])
    assert r"\cmidrule(lr){2-3} \cmidrule(lr){5-5} \cmidrule(lr){6-6}" in table.as_latex()
    assert [cell.get("colspan") for cell in parse(table)[0][0]] == [None, "2", None, "1", "1"]
    heads = [head.strip() for head in table.as_markdown().splitlines()[0].split("|")[2:-1]]
    assert heads == ["A<br>(1)", "A<br>(2)", "(3)", "B<br>(4)", "A<br>(5)"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"digit": 2}, "Did you mean 'digits'"),
        ({"keep": "dsit"}, "Did you mean 'dist'"),
        ({"drop": "C(regoin)"}, r"Did you mean 'C\(region\)'"),
        ({"order": re.compile("^q")}, "matches no term"),
        ({"keep": [1]}, "1 matches no term"),
        ({"keep": []}, "no term to show"),
        ({"order": {"dist", "size"}}, "must be a list"),
        ({"drop": "dist", "order": "dist"}, "keep or drop removes"),
        ({"labels": {"size": "Size", "Dist": "Distance"}}, "Did you mean 'dist'"),
        ({"labels": {"tariff": "Tariff"}}, "'tariff' matches no term"),
        ({"labels": {"size": "X", "dist": "X"}}, "different labels"),
        ({"labels": ["Size"]}, "must be a dict"),
        ({"names": ["a", "b"]}, "2 values for 1 result"),
        ({"groups": []}, "0 values for 1 result"),
        ({"extra_rows": {"FE": [1, 2]}}, "2 values for 1 result"),
        ({"stat": "p"}, "not known"),
        ({"alpha": 0.1}, "needs stat='ci'"),
        ({"stat": "ci", "alpha": 95}, "between 0 and 1"),
        ({"stars": [1, 5, 10]}, "thresholds"),
        ({"stars": [0.05, 0.05]}, "thresholds"),
        ({"digits": 2.5}, "whole number"),
        ({"footer": ["n_obs"]}, "Did you mean 'nobs'"),
        ({"footer": ["n_nodes"]}, "none of the results"),
        ({"notes": False}, "takes text"),
        ({"label": "tab:a"}, "needs a caption"),
        ({"label": "50%", "caption": "A"}, "must be a key"),
        ({"escape": "latex"}, "True or False"),
    ],
)
def test_bad_options(ols, options, message):
    with pytest.raises(SpecificationError, match=message):
        regression_table(ols, **options)


def test_bad_results(ols):
    several = SimpleNamespace(params=np.ones((2, 2)), bse=np.ones((2, 2)))
    unnamed = SimpleNamespace(params=np.ones(2), bse=np.ones(2))
    for results, message in [
        ([], "empty"),
        ([ols, ols.model], r"Result 2 \(OLS\).*fit\(\)"),
        ({"a": ols}, "must be a list"),
        (several, "one vector"),
        (unnamed, "no term names"),
    ]:
        with pytest.raises(SpecificationError, match=message):
            regression_table(results)
    with pytest.raises(SpecificationError, match="no conf_int"):
        regression_table(figures({"x": (1, 1)}), stat="ci")


def everywhere(text):
    """A table with the text in each of the seven places that take any."""
    return regression_table(
        figures({text: (-1, 1, 0.001)}),
        names=[text],
        groups=[text],
        extra_rows={text: [text]},
        notes=text,
        caption=text,
        label="tab:a_b",
    )


def test_html_keeps_text():
    page = parse(everywhere(SPECIAL + "\nnext"))
    assert "".join(page.itertext()).count(SPECIAL + "\nnext") == 7
    assert page.get("id") == "tab:a_b"


def test_markdown_keeps_text():
    source = everywhere(SPECIAL + "\nnext").as_markdown()
    bare = re.sub(r"\\.|<br>|&(amp|lt|gt);", "", source)
    assert not set(bare) & set("_&#$^~{}\\<>`[]")
    assert {line.count("|") for line in bare.splitlines() if line.startswith("|")} == {3}
    assert html.unescape(re.sub(r"\\(.)", r"\1", source)).count(SPECIAL + "<br>next") == 7
    assert MINUS + r"1.000\*\*\*" in source


def test_escape_false_covers_only_the_users_text():
    fit = figures({"a_b": (1, 1), "x:c_d": (1, 1)})
    latex = regression_table(fit, labels={"x": r"$\beta_1$"}, escape=False).as_latex()
    assert r"$\beta_1$ $\times$ c\_d &" in latex
    assert r"a\_b &" in latex


def test_latex_refuses_what_it_cannot_print():
    table = regression_table(dml(), names=["貿易"], footer=[])
    with pytest.raises(SpecificationError, match="cannot print '貿'"):
        table.as_latex()
    assert table._repr_latex_() is None
    assert "貿易" in regression_table(dml(), names=["貿易"], escape=False).as_latex()


def compile_latex(body, tmp_path):
    preamble = r"\documentclass{article}\usepackage{booktabs}\setlength\textwidth{16cm}"
    (tmp_path / "t.tex").write_text(f"{preamble}\\begin{{document}}\n{body}\\end{{document}}\n")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    log = (tmp_path / "t.log").read_text(errors="replace")
    assert run.returncode == 0, log[-2000:]
    return log


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(tmp_path, ols, logit):
    greek = "".join(map(chr, [*range(0x391, 0x3A2), *range(0x3A3, 0x3AA), *range(0x3B1, 0x3CA)]))
    odd = figures({"[a]": (3e-9, 1e-10), "*b": (-120.5, np.nan), "c": (0.001, 0.00002)})
    tables = [
        everywhere(SPECIAL[:24]),
        everywhere("[x]\n*y\n\n[z]"),
        regression_table([ols, logit], stat="ci"),
        regression_table(
            [odd, dml(), logit],
            groups=["A head wider than both columns"] * 2 + [None],
            extra_rows={"[first]": [1, 2, 3], "*second": [-0.5, None, True]},
            notes=[
                SPECIAL + ' "q" a--b',
                " ".join(greek) + " β̂ x₁ m² ≤ ≠ € ✓",
                "Côte d'Ivoire, Gdańsk, Łódź, Wałęsa, Việt, Curaçao, Timișoara, Garðabær, País",
                "A long note. " * 30,
            ],
        ),
    ]
    body = "\n\n".join(r"\noindent " + table.as_latex() for table in tables)
    assert body.isascii()
    log = compile_latex(body, tmp_path)
    assert "Missing character" not in log
    assert r"Overfull \hbox" not in log
    assert r"\newlabel{tab:a_b}{{1}" in (tmp_path / "t.aux").read_text()


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="pdflatex or pdftotext is not installed",
)
def test_latex_aligns_decimal_points(tmp_path):
    fit = figures({"a": (-1.25, 1), "b": (120.25, 1), "c": (3.25, 1)})
    compile_latex(regression_table(fit).as_latex(), tmp_path)
    subprocess.run(["pdftotext", "-bbox", "t.pdf"], cwd=tmp_path, check=True, timeout=60)
    words = (tmp_path / "t.html").read_text(encoding="utf-8")
    edges = [float(x) for x in re.findall(r'xMax="([\d.]+)"[^>]*>[^<]*\.250<', words)]
    assert edges == pytest.approx([edges[0]] * 3, abs=0.05)


def test_one_mapping_of_labels_can_serve_several_tables(ols):
    with pytest.warns(DataWarning, match="'tariff' matches no term of this table"):
        table = regression_table(ols, labels={"dist": "Distance", "tariff": "Tariff"})
    assert "Distance" in terms(table)
