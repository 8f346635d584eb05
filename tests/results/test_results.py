"""What results offer, for every model."""

import csv
import io
import os
import pickle
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import CONTROLS, MODELS, make, model, quick
from numpy.testing import assert_allclose
from oracle import meat
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from dyadic_dml import DyadicOLS, PostLasso, dyadic_ols, plots, regression_table
from dyadic_dml._files import replacing
from dyadic_dml._inference.multiple import bootstrap_t, effective_df, step_down
from dyadic_dml._parallel import progress_bar
from dyadic_dml.exceptions import SpecificationError


def two_targets(kind, method, **options):
    extra = {"instruments": "z1 + x1"} if kind == "iv" else {}
    return model(kind, make(kind, 40), "y ~ d + x1", **extra).fit(**quick(method), **options)


@pytest.fixture(
    scope="module", params=[(k, m) for k in MODELS for m in ("mle", "dml")], ids="-".join
)
def fit(request):
    return two_targets(*request.param)


def test_the_statsmodels_contract(fit):
    names = ["d", "x1"] if fit.method == "dml" else ["Intercept", "d", *CONTROLS]
    cov, limits = fit.cov_params(), fit.conf_int(0.1)
    for labelled in (fit.params, fit.bse, fit.tvalues, fit.pvalues, limits, cov, cov.T):
        assert list(labelled.index) == names
    assert fit.model.exog_names == names
    assert (fit.nobs, fit.n_nodes, fit.n_pairs) == (1560, 40, 780)
    assert_allclose(fit.bse**2, np.diag(cov))
    assert_allclose(fit.pvalues, 2 * stats.norm.sf(abs(fit.params / fit.bse)))
    assert_allclose(limits[1], fit.params + stats.norm.ppf(0.95) * fit.bse)
    gap = fit.params["d"] - fit.params["x1"] - 1
    variance = cov.loc["d", "d"] + cov.loc["x1", "x1"] - 2 * cov.loc["d", "x1"]
    assert_allclose(fit.t_test("d - x1 = 1").tvalue, gap / variance**0.5)
    assert_allclose(fit.wald_test("d - x1 = 1").statistic, gap**2 / variance)
    assert_allclose(fit.wald_test_terms().table.loc[names, "pvalue"], fit.pvalues, atol=1e-12)
    assert_allclose(fit.summary2().tables[1]["Std.Err."], fit.bse)
    assert hasattr(fit, "splits") == hasattr(fit, "selected") == (fit.method == "dml")


def test_predictions_use_the_reported_coefficients(fit):
    data = make({"OLS": "ols"}.get(fit.estimator.split()[0], fit.estimator.split()[0].lower()), 40)
    assert_allclose(fit.predict(data), fit.predict())
    change = fit.predict(data.assign(d=data["d"] + 1), which="linear") - fit.predict(which="linear")
    assert_allclose(change, fit.params["d"])
    assert_allclose(fit.predict().mean(), data["y"].mean(), atol=2e-3)


def test_the_summary_says_how_the_estimate_was_made():
    data = make("logit", 40)
    data.loc[:2, "x1"] = np.nan
    fit = model("logit", data, always="x4").fit(n_folds=4, n_rep=3, rng=7)
    text = " ".join(str(fit.summary()).split())
    estimates = fit.splits["estimate", "d"]
    for expected in (
        "Method: dyadic DML",
        "Covariance Type: dyadic",
        "Nodes: 40",
        "Pairs: 780",
        "Dropped rows: 3",
        "Folds: 4",
        "Repetitions: 3",
        "Seed: 7",
        "Candidate controls: 3",
        "Unpenalised controls: 1",
        "d {:.4f} {:.4f} {:.4f} {:.4f}".format(*estimates.agg(["min", "median", "max", "std"])),
        f"y {fit.selected['y'].sum():.1f} {fit.nuisance_loss.loc['y', 'loss']:.4f}",
    ):
        assert expected in text
    assert "Log-Likelihood" not in str(fit.summary2())
    assert max(map(len, str(fit.summary()).splitlines())) <= 80


def test_a_script_run_twice_prints_the_same_table_and_fit_leaves_the_model_alone():
    built = model("logit", make("logit"))
    first = built.fit(n_rep=2)
    built.fit(method="mle").remove_data()
    assert str(built.fit(n_rep=2).summary()) == str(first.summary())
    assert built.exog_names == ["Intercept", "d"]
    assert first.splits.equals(built.fit(n_rep=3, rng=np.random.default_rng(0)).splits.head(2))
    assert built.fit(n_rep=2, rng=1).params["d"] != first.params["d"]


def test_the_progress_bar(capsys):
    built = model("ols", make("ols"))
    quiet = built.fit(n_rep=2, progress=False)
    assert capsys.readouterr().err == ""
    assert built.fit(n_rep=2, progress=True).params.equals(quiet.params)
    assert "10/10" in capsys.readouterr().err


@pytest.mark.parametrize("terminal", [False, True])
def test_unasked_the_bar_draws_only_on_a_terminal(monkeypatch, terminal):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with progress_bar(1, None, "Fitting", "fold") as bar:
        assert bar.disable != terminal


@pytest.mark.parametrize("method", ["mle", "dml"])
def test_use_t_is_the_same_everywhere(method):
    fit, null = two_targets("logit", method, use_t=True), stats.t(39)
    assert_allclose(fit.pvalues, 2 * null.sf(abs(fit.tvalues)))
    assert_allclose(fit.conf_int()[1], fit.params + null.ppf(0.975) * fit.bse)
    assert_allclose(fit.t_test("d = 0").pvalue, fit.pvalues["d"])
    assert_allclose(fit.wald_test_terms().table.loc["d", "pvalue"], fit.pvalues["d"])
    assert f"{fit.conf_int().loc['d', 1]:.3f}" in regression_table([fit], stat="ci").as_text()
    assert "P>|t|" in str(fit.summary())
    fit.use_t = False
    assert fit.pvalues.equals(two_targets("logit", method).pvalues)


def test_a_wald_test_does_not_depend_on_units():
    data = make("ols")
    a, b = (
        model("ols", f, "y ~ d + x1").fit(n_rep=1) for f in (data, data.assign(d=data["d"] * 1e12))
    )
    assert_allclose(a.wald_test(np.eye(2)).statistic, b.wald_test(np.eye(2)).statistic)


@pytest.mark.parametrize(
    "options",
    [
        {"n_rep": 1},
        {"n_rep": 3},
        {"method": "mle", "cov_type": "node"},
        {"method": "mle", "cov_type": "jackknife", "use_t": False},
        {"n_rep": 1, "crossfit": "iid"},
    ],
)
def test_simultaneous_inference_against_students_t(options):
    data = make("ols", 40, theta=0.3).assign(x4=lambda f: f["d"] + f["x4"] / 2)
    fit = model("ols", data, "y ~ d + x3 + x4").fit(**options)
    targets = ["d", "x3", "x4"]
    bse, t = fit.bse[targets], fit.tvalues[targets].abs()
    squares = (fit.node_influence - fit.node_influence.mean())[targets] ** 2
    df = np.minimum(2 * squares.sum() ** 2 / (40 * squares.var(ddof=0)), 39).to_numpy()
    df = np.full(3, fit.df_resid) if fit.crossfit == "iid" else df
    correlation = (fit.cov_params().loc[targets, targets] / np.outer(bse, bse)).to_numpy()
    rng = np.random.default_rng(1)
    estimates, noise = (rng.multivariate_normal([0] * 3, correlation**k, 100_000) for k in (1, 2))
    largest = np.abs(estimates / np.sqrt(stats.chi2.ppf(stats.norm.cdf(noise), df) / df)).max(1)

    limits = fit.simultaneous_conf_int(n_boot=100_000)
    critical = (limits[1] - fit.params[targets]) / bse
    assert_allclose([np.mean(largest <= c) for c in critical], 0.95, atol=0.003)
    adjusted = fit.romano_wolf(n_boot=100_000)
    assert_allclose(adjusted[t.idxmax()], np.mean(largest > t.max()), atol=0.005)
    assert (adjusted >= fit.pvalues[targets]).all()
    alone = fit.romano_wolf(terms=["x3"], n_boot=100_000)
    assert_allclose(alone, 2 * stats.t.sf(t["x3"], df[1]), atol=0.005)


@pytest.mark.parametrize("correlation", [0, 1])
def test_simulated_statistics_are_independent_or_equal_at_the_extremes(correlation):
    matrix = np.where(np.eye(3), 1.0, correlation)
    draws = bootstrap_t(matrix, np.full(3, 5), 100_000, np.random.default_rng(0))
    one = 1 - 2 * stats.t.sf(3, 5)
    assert_allclose(np.mean(draws.max(axis=1) < 3), one if correlation else one**3, atol=0.003)


def test_effective_degrees_of_freedom_of_known_shapes():
    first, second = np.random.default_rng(0).standard_normal((2, 200_000))
    shapes = np.column_stack([first, first * second, np.arange(len(first)) == 0, 0 * first])
    assert_allclose(effective_df(shapes, 1e6), [200_000, 50_000, 2, 1e6], rtol=0.05)


def test_simultaneous_intervals_allow_for_few_clusters():
    data = make("ols").assign(bloc=lambda f: f["node_i"] % 5)
    fit = model("ols", data).fit(method="mle", cov_type="cluster", cov_kwds={"groups": "bloc"})
    reach = fit.simultaneous_conf_int(n_boot=100_000).loc["d", 1] - fit.params["d"]
    assert_allclose(reach / fit.bse["d"], stats.t.isf(0.025, 4), rtol=0.02)


def test_the_step_down_against_its_definition():
    rng = np.random.default_rng(0)
    observed, draws = np.array([1.0, 2.5, 0.2, 2.4]), abs(rng.normal(size=(500, 4)))
    left, expected, floor = [1, 3, 0, 2], {}, 0
    while left:
        floor = max(floor, (1 + (draws[:, left].max(axis=1) >= observed[left[0]]).sum()) / 501)
        expected[left.pop(0)] = floor
    assert_allclose(step_down(observed, draws), [expected[k] for k in range(4)])


@pytest.mark.parametrize("dummy", [False, True])
@pytest.mark.parametrize("at", ["overall", "mean"])
@pytest.mark.parametrize("kind", ["logit", "probit", "poisson"])
def test_marginal_effects(kind, at, dummy):
    data, formula = (
        make(kind).assign(b=lambda f: 1.0 * (f["x2"] > 0), x1=lambda f: f["x1"] + 9),
        "y ~ d + x1 + b",
    )
    stock = getattr(smf, kind)(formula, data).fit(disp=0, tol=1e-12)
    built, reference = (
        model(kind, data, formula, controls=None),
        stock.get_margeff(at=at, dummy=dummy),
    )
    plain = built.fit(cov_type="nonrobust").get_margeff(at=at, dummy=dummy)
    assert_allclose(plain.margeff, reference.margeff)
    assert_allclose(plain.margeff_se, reference.margeff_se, rtol=1e-5)

    # A row's influence is the derivative of the effect in its weight, through both channels.
    x, params = stock.model.exog, stock.params.to_numpy()

    def effects(beta, weights):
        points = x if at == "overall" else (weights @ x / weights.sum())[None]
        mean = lambda shift: stock.model.predict(beta, points + shift)  # noqa: E731
        out = [(mean(1e-4 * unit) - mean(-1e-4 * unit)) / 2e-4 for unit in np.eye(4)[1:]]
        if dummy:
            out[2] = mean(np.outer(1 - points[:, 3], np.eye(4)[3])) - mean(
                np.outer(-points[:, 3], np.eye(4)[3])
            )
        return np.average(out, axis=1, weights=weights if at == "overall" else None)

    ones = np.ones(len(x))
    through_params = approx_fprime(params, effects, 1e-4, args=(ones,), centered=True)
    through_sample = approx_fprime(ones, lambda w: effects(params, w), 1e-2, centered=True)
    rows = (
        stock.model.score_obs(params) @ stock.cov_params().to_numpy() @ through_params.T
        + through_sample.T
    )
    found = built.fit().get_margeff(at=at, dummy=dummy)
    assert_allclose(found.margeff_cov, meat(rows, data["node_i"], data["node_j"]), rtol=1e-3)
    assert f"{found.margeff_se['d']:.4f}" in str(found.summary())


def test_marginal_effects_are_refused_under_dml_and_odds_ratios_are_not():
    fit = two_targets("logit", "dml")
    with pytest.raises(SpecificationError, match="not Neyman orthogonal"):
        fit.get_margeff()
    assert_allclose(np.log(fit.odds_ratios()[["lower", "upper"]]), fit.conf_int())
    assert_allclose(np.log(fit.odds_ratios()["odds ratio"]), fit.params)
    with pytest.raises(SpecificationError, match="Only a logit"):
        two_targets("probit", "dml").odds_ratios()


def test_node_influence_predicts_the_effect_of_dropping_a_node():
    data = make("logit", 60)
    fit = model("logit", data, controls=None).fit()
    others = [data[(data["node_i"] != node) & (data["node_j"] != node)] for node in range(60)]
    change = [
        fit.params["d"] - model("logit", rows, controls=None).fit().params["d"] for rows in others
    ]
    assert np.corrcoef(change, fit.node_influence["d"])[0, 1] > 0.99
    assert 0.8 < fit.node_influence["d"].std() / np.std(change) < 1.05


def test_penalize_targets_is_refused_where_it_would_do_nothing():
    with pytest.raises(SpecificationError, match="penalize_targets"):
        model("ols", make("ols")).fit(learner=PostLasso(penalize_targets=True))


def test_names_stay_text_in_summaries(tmp_path):
    name = r"<b>_%&#$^~{}\|é"
    data = make("logit").rename(columns={"d": name, "y": "<y>"})
    fit = type(two_targets("logit", "mle").model)(
        data["<y>"], data[name], data[["node_i", "node_j"]], controls=data[CONTROLS]
    ).fit(n_rep=2)
    summaries = fit.summary(), fit.summary2()
    for summary in summaries:
        assert name in summary.as_text()
        assert not re.search("<b>|<y>", summary._repr_html_())
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("pdflatex is not installed")
    body = "\n".join([*(s.as_latex() for s in summaries), regression_table([fit]).as_latex()])
    page = (
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    (tmp_path / "page.tex").write_text(page, encoding="utf-8")
    subprocess.run(
        ["pdflatex", "-halt-on-error", "page.tex"], cwd=tmp_path, check=True, capture_output=True
    )
    text = subprocess.run(
        ["pdftotext", "page.pdf", "-"], cwd=tmp_path, capture_output=True, text=True
    ).stdout
    assert text.count("%&#$") >= 3


def test_iid_folds_may_be_given_for_all_rows_or_the_rows_used():
    data = make("ols")
    data.loc[::9, "d"] = np.nan
    labels, built = pd.Series(np.arange(len(data)) % 4), model("ols", data)
    ways = [
        labels.to_numpy(),
        labels[data["d"].notna()].tolist(),
        labels.iloc[::-1],
        [labels.to_numpy()],
    ]
    fits = [built.fit(crossfit="iid", folds=folds) for folds in ways]
    assert len({fit.params["d"] for fit in fits}) == 1
    assert (fits[0].cov_type, fits[0].n_folds) == ("HC0", 4)


@pytest.mark.parametrize("name", ["=1+1", "+a", "-1+a", "@a", " =a", "=a,=b", '=a;"b"'])
def test_no_csv_cell_is_a_formula(name):
    data = make("ols", 40)
    exog = pd.DataFrame({name: -data["d"], "a,=b and a longer name": data["x1"]})
    fit = DyadicOLS(data["y"], exog, nodes=data[["node_i", "node_j"]]).fit()
    summary = fit.summary(yname=name, title=name)
    for part in (summary, *summary.tables, fit.summary2(title=name)):
        cells = [cell for row in csv.reader(io.StringIO(part.as_csv())) for cell in row]
        assert name.strip() in [cell[1:].strip() for cell in cells if cell.startswith("'")]
        signed = [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]
        assert pd.to_numeric(pd.Series(signed), errors="coerce").notna().all()
    assert f",{fit.params.iloc[0]:.4f}," in summary.as_csv()
    assert fit.params.iloc[0] < 0


@pytest.mark.skipif(os.name != "posix", reason="permissions are those of POSIX")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664, 0o400])
def test_a_replaced_file_and_its_draft_keep_the_permissions(tmp_path, mode):
    path, link = tmp_path / "fit.pickle", tmp_path / "link"
    path.touch()
    path.chmod(mode)
    link.symlink_to(path)
    with replacing(path):
        assert [one.stat().st_mode & 0o777 for one in tmp_path.iterdir()] == [mode] * 3
    two_targets("ols", "mle").save(link)
    assert path.stat().st_mode & 0o777 == mode
    assert path.stat().st_size
    assert sorted(tmp_path.iterdir()) == [path, link]


def test_a_new_file_has_the_usual_permissions(tmp_path):
    (tmp_path / "usual").touch()
    two_targets("ols", "mle").save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_ids_that_are_tuples():
    data = make("ols", 30)
    cells = data.assign(**{end: [divmod(k, 6) for k in data[end]] for end in ("node_i", "node_j")})
    plain, fit = (dyadic_ols("y ~ d | node_i", frame).fit() for frame in (data, cells))
    fit, nodes = pickle.loads(pickle.dumps(fit)), [divmod(k, 6) for k in range(30)]
    assert list(fit.node_influence.index) == list(fit.fixed_effects["node_i"].index) == nodes
    assert_allclose(fit.node_influence, plain.node_influence)
    assert_allclose(fit.predict(cells), plain.predict(data))
    assert plots.influence(fit).get_yticklabels()[0].get_text() in map(str, nodes)
    plain, fit = (
        dyadic_ols("y ~ d", frame, controls="x1").fit(folds={n: k % 3 for k, n in enumerate(ids)})
        for frame, ids in ((data, range(30)), (cells, nodes))
    )
    assert_allclose(fit.params, plain.params)


def test_a_plot_of_one_term_needs_one():
    with pytest.raises(SpecificationError, match="only effects"):
        plots.influence(dyadic_ols("y ~ 1 | node_i", make("ols", 20)).fit())
