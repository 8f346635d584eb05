"""General equilibrium, against a general root finder on the model's own equations."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dyadic_dml
from dyadic_dml import DyadicResults, plots, regression_table
from dyadic_dml._postestimation.equilibrium import counterfactual
from dyadic_dml._postestimation.equilibrium.economy import OUTCOMES, Economy
from dyadic_dml.exceptions import (
    ConvergenceWarning,
    CovarianceWarning,
    DataError,
    DataWarning,
    EstimationError,
    SpecificationError,
)

NODES, LAST, N = ("exporter", "importer"), {"year": 2002}, 12
EFFECTS = "exporter^year + importer^year + exporter^importer"
TWO_WAY = "exporter^year + importer^year"
DEFICITS = ["additive", "multiplicative"]


@pytest.fixture
def few_draws(monkeypatch):
    monkeypatch.setattr(counterfactual, "N_DRAWS", 16)


@pytest.fixture(scope="module")
def panel():
    """Tame sizes, so that no surplus is most of a country's output."""
    data = dyadic_dml.datasets.make_gravity(N, 3, 2)
    signs = np.random.default_rng(0).random((2, len(data))) < 0.3
    abroad = data.exporter != data.importer
    data["rta"], data["x1"], data["x2"] = 1 * (signs & abroad.to_numpy()).take([0, 1, 1], axis=0)
    data["x2"] = data.x2.to_numpy()[::-1]
    size = data.groupby(["exporter", "year"]).trade.transform("mean")
    data["trade"] = np.sqrt(data.trade / size) * np.exp(0.4 * data.rta + 2 * ~abroad)
    return data.assign(abroad=1 * abroad)


def poisson(data, targets="rta", effects=EFFECTS, cov_type="pair", **keywords):
    model = dyadic_dml.dyadic_poisson(f"trade ~ {targets} | {effects}", data, NODES, **keywords)
    return model.fit(cov_type=cov_type)


def matrix(data, values):
    last = data.assign(value=values).query("year == 2002")
    return last.pivot(index="exporter", columns="importer", values="value").fillna(0).to_numpy()


def literal(flows, change, e=4, deficits="additive"):
    """The five outcomes by countries, and the new flows."""
    output, spending = flows.sum(axis=1), flows.sum(axis=0)
    shifted = flows / spending * np.exp(change)

    def state(log_wages):
        w = np.exp(log_wages)
        prices = (w**-e @ shifted) ** (-1 / e)
        spends = output * w + spending - output if deficits == "additive" else spending * w
        new = shifted * (w[:, None] / prices) ** -e * spends
        return w, prices, spends, new * (output @ w) / new.sum()

    def excess(log_wages):
        w, _, _, new = state(log_wages)
        return np.append((new.sum(axis=1) / (output * w))[1:], output @ w / output.sum()) - 1

    root = optimize.root(excess, np.zeros(len(flows)), tol=1e-13)
    assert np.abs(root.fun).max() < 1e-10
    w, prices, spends, new = state(root.x)
    abroad = 1 - np.eye(len(flows))
    with np.errstate(invalid="ignore"):
        trade = [(new * abroad).sum(axis) / (flows * abroad).sum(axis) for axis in (1, 0)]
    return 100 * (np.array([spends / prices / spending, w / prices, prices, *trade]) - 1), new


def outcomes(world, what="params"):
    return np.array([getattr(getattr(world, name), what) for name in OUTCOMES])


def without_rta(fit, data, **keywords):
    return fit.counterfactual(data.assign(rta=0), **{"elasticity": 4, "at": LAST} | keywords)


def check(world, data, change, flows=None, **keywords):
    flows = data.trade if flows is None else flows
    values, new = literal(matrix(data, flows), matrix(data, change), **keywords)
    assert_allclose(outcomes(world), values, atol=1e-6)
    assert_allclose(world.flows, new, 1e-7)


@pytest.mark.usefixtures("few_draws")
class TestEstimates:
    @pytest.mark.parametrize("deficits", DEFICITS)
    @pytest.mark.parametrize("baseline", ["observed", "fitted"])
    def test_several_regressors_and_an_interaction(self, panel, deficits, baseline):
        fit = poisson(panel, "rta + rta:log_dist + x1")
        changed = panel.assign(rta=0, x1=panel.x1.mask(panel.exporter == 3, panel.abroad))
        world = fit.counterfactual(
            changed, elasticity=5, at=LAST, deficits=deficits, baseline=baseline
        )
        change = fit.predict(changed, which="linear") - fit.predict(which="linear")
        flows = fit.predict() if baseline == "fitted" else panel.trade
        check(world, panel, change, flows, e=5, deficits=deficits)

    @pytest.mark.parametrize("weights", [None, "log_dist"])
    @pytest.mark.parametrize(
        "options",
        [
            {},
            {"bias_correction": True},
            {"method": "double-selection"},
            {"cov_type": "cluster", "cov_kwds": {"groups": ["exporter", "importer"]}},
            *({"cov_type": name} for name in ("dyadic", "pair", "node", "HC0", "nonrobust")),
        ],
        ids=str,
    )
    @pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.CovarianceWarning")
    def test_every_fit_has_the_delta_method(self, panel, options, weights):
        model = dyadic_dml.dyadic_poisson(
            f"trade ~ rta + x1 | {EFFECTS}", panel, NODES, controls="x2", weights=weights
        )
        fit = model.fit(**{"method": "mle"} | options)
        world = fit.counterfactual(panel.assign(rta=0, x1=0), elasticity=4, at=LAST)
        names = ["rta", "x1"]

        def at(coef):
            return literal(matrix(panel, panel.trade), matrix(panel, -panel[names] @ coef))[0]

        coef, cov = fit.params[names].to_numpy(), fit.cov_params().loc[names, names].to_numpy()
        slopes = np.stack([at(coef + h) - at(coef - h) for h in 1e-3 * np.eye(2)], axis=-1) / 2e-3
        assert_allclose(outcomes(world), at(coef), atol=1e-6)
        assert_allclose(world.exports.cov_params(), slopes[3] @ cov @ slopes[3].T, 1e-4, 1e-8)
        assert_allclose(outcomes(world, "bse") ** 2, ((slopes @ cov) * slopes).sum(axis=-1), 1e-4)

    @pytest.mark.parametrize("method", ["mle", "double-selection", "dml"])
    def test_ols_on_the_logs_of_positive_flows(self, panel, method):
        data = panel.assign(trade=panel.trade.mask((panel.index % 11 == 0) & panel.abroad, 0))
        formula, positive = f"np.log(trade) ~ rta | {TWO_WAY}", data[data.trade > 0]
        model = dyadic_dml.dyadic_ols(formula, positive, NODES, controls="abroad + log_dist + x2")
        fit = model.fit(method=method, **{"n_rep": 2, "n_folds": 2} if method == "dml" else {})
        for changed in (data, positive):
            check(without_rta(fit, changed), data, -fit.params["rta"] * data.rta)

    def test_effects_as_dummies_or_as_columns_made_beforehand(self, panel):
        last = panel.query("year == 2002")
        last = last.assign(seller=last.exporter * 7, buyer=last.importer.astype(str) + "x")
        formula = "trade ~ rta + abroad + C(exporter) + C(importer)"
        model = dyadic_dml.dyadic_poisson(formula, last, NODES, self_pairs="keep")
        for fit in (model.fit(cov_type="pair"), poisson(last, "rta + abroad", "seller + buyer")):
            check(without_rta(fit, last, at=None), last, -fit.params["rta"] * last.rta)

    def test_domestic_flows_left_out_of_the_fit_alone(self, panel):
        data = panel.assign(log_dist=panel.log_dist.where(panel.abroad == 1))
        fit = poisson(data, "rta + log_dist", TWO_WAY, subset=data.abroad == 1)
        world = fit.counterfactual(data.eval("log_dist = log_dist - 0.1"), elasticity=4, at=LAST)
        check(world, data, -0.1 * fit.params["log_dist"] * data.abroad)
        with pytest.raises(DataError, match="no fitted flow"):
            without_rta(fit, data, baseline="fitted")

    @pytest.mark.parametrize(
        ("kind", "none"),
        [(bool, 0), (int, False), ("category", 0), ("Int8", 0.0), ("boolean", False), ("f4", 0)],
    )
    def test_other_types_and_units(self, panel, kind, none):
        dates = pd.to_datetime(panel.year.astype(str), format="%Y")
        data = panel.assign(rta=panel.rta.astype(kind), year=dates, big=1000 * panel.trade)
        model = dyadic_dml.dyadic_poisson(f"I(big / 1000) ~ rta | {EFFECTS}", data, NODES)
        fit, at = model.fit(cov_type="pair"), {"year": dates.max().date()}
        world = fit.counterfactual(data.assign(rta=none), elasticity=4, at=at)
        check(world, panel, -fit.params.iloc[0] * panel.rta)

    def test_a_missing_control_that_does_not_change_and_rounded_flows(self, panel):
        member = panel.query("year == 2002").rta.idxmax()
        data = panel.assign(x1=panel.x1.mask(panel.index == member))
        fit = poisson(data, "rta + x1")
        check(without_rta(fit, data.astype({"trade": "f4"})), data, -fit.params["rta"] * data.rta)

    def test_an_offset_is_a_known_change(self, panel):
        data = panel.assign(known=0.5 * panel.rta)
        fit = poisson(data, "x1", offset="known")
        world = fit.counterfactual(data.assign(known=0.0), elasticity=4, at=LAST)
        check(world, data, -data.known)
        assert not world.welfare.bse.any()

    def test_absent_pairs_do_not_trade(self, panel):
        data = panel[(panel.index % 13 != 0) | (panel.abroad == 0)]
        fit = poisson(data)
        with pytest.warns(DataWarning, match="count as not trading"):
            world = without_rta(fit, data)
        check(world, data, -fit.params["rta"] * data.rta)

    @pytest.mark.parametrize("side", NODES)
    def test_a_country_that_only_buys_or_only_sells(self, panel, side):
        data = panel.assign(trade=panel.trade.mask((panel[side] == 2) & panel.abroad, 0))
        fit = poisson(data)
        world = without_rta(fit, data)
        values = literal(matrix(data, data.trade), matrix(data, -fit.params["rta"] * data.rta))[0]
        for name, expected in zip(OUTCOMES, values, strict=True):
            assert_allclose(getattr(world, name).params, expected[~np.isnan(expected)], atol=1e-6)
        assert 2 not in getattr(world, side.replace("er", "s")).params


@pytest.mark.usefixtures("few_draws")
class TestLaws:
    def test_no_change_gives_zero(self, panel):
        world = poisson(panel).counterfactual(panel, elasticity=4, at=LAST)
        assert not outcomes(world).any() and not world.welfare.conf_int().any(axis=None)
        assert "No regressor was changed" in str(world.summary())

    @pytest.mark.parametrize("deficits", DEFICITS)
    def test_markets_clear(self, panel, deficits):
        world = without_rta(poisson(panel), panel, deficits=deficits)
        wages = (1 + world.real_wage.params / 100) * (1 + world.price_index.params / 100)
        output = matrix(panel, panel.trade).sum(axis=1)
        assert_allclose(world.flows.sum(axis=1), output * wages, 1e-10)
        assert_allclose(world.flows.sum().sum(), output.sum(), 1e-12)

    @pytest.mark.parametrize("deficits", DEFICITS)
    def test_balanced_trade_gives_welfare_by_the_domestic_share(self, panel, deficits):
        ends = np.sort(panel[list(NODES)], axis=1)
        data = panel.assign(trade=panel.groupby([*ends.T, "year"]).trade.transform("mean"))
        world = without_rta(poisson(data), data, deficits=deficits)
        old, new = (
            x.diagonal() / x.sum(axis=0) for x in (matrix(data, data.trade), world.flows.values)
        )
        assert_allclose(1 + world.welfare.params / 100, (new / old) ** -0.25, 1e-10)

    @pytest.mark.parametrize("multiplicative", [False, True])
    def test_a_change_and_its_reverse_restore_the_baseline(self, panel, multiplicative):
        flows, change = matrix(panel, panel.trade), matrix(panel, panel.rta - 0.6 * panel.x1)
        moved = flows
        for step in (change, -change):
            economy = Economy(moved, list(range(N)), 4, multiplicative)
            moved = economy.flows(economy.solve(step, economy.baseline))
        assert_allclose(moved, flows, 1e-9)

    def test_labels_units_and_order_change_nothing(self, panel):
        names = {k: f"$c_{(5 * k) % N:02}%" for k in range(N)}
        other = panel.assign(trade=1e9 * panel.trade, rta=1e-4 * panel.rta)
        other = other.assign(**{end: other[end].map(names) for end in NODES})
        shuffled = other.query("year == 2002").sample(frac=1, random_state=0).reset_index()
        plain, world = without_rta(poisson(panel), panel), without_rta(poisson(other), shuffled)
        for name in OUTCOMES:
            first, second = (
                getattr(w, name).conf_int().assign(b=getattr(w, name).bse) for w in (plain, world)
            )
            assert_allclose(second.loc[list(names.values())], first, 1e-5)
        assert r"\$c\_" in world.summary().as_latex()


@pytest.mark.parametrize("multiplicative", [False, True])
class TestSolver:
    def test_separate_blocs_are_separate_worlds(self, panel, multiplicative):
        bloc = np.array([0] * 5 + [1] * 6 + [2])
        flows, change = (
            matrix(panel, panel.trade) * (bloc[:, None] == bloc),
            matrix(panel, panel.rta),
        )
        economy = Economy(flows, list(range(N)), 4, multiplicative)
        values = economy.outcomes(economy.solve(change, economy.baseline))
        for members in (np.flatnonzero(bloc == k) for k in (0, 1)):
            part = np.ix_(members, members)
            alone = literal(flows[part], change[part], deficits=DEFICITS[multiplicative])[0]
            assert_allclose(values[:, members], alone, atol=1e-6)
        assert_allclose(values[:, -1], [0, 0, 0, np.nan, np.nan], atol=1e-10)

    def test_autarky_with_a_tiny_country(self, panel, multiplicative):
        size = np.append(1e-9, np.ones(N - 1))
        flows = matrix(panel, panel.trade)
        flows = (flows + flows.T) * np.minimum.outer(size, size)
        economy = Economy(flows, list(range(N)), 4, multiplicative)
        welfare = economy.outcomes(economy.solve(40 * (np.eye(N) - 1), economy.baseline))[0]
        assert_allclose(1 + welfare / 100, (flows.diagonal() / flows.sum(axis=0)) ** 0.25, 1e-9)


@pytest.mark.parametrize("use_t", [True, False])
def test_intervals_are_those_of_the_coefficient_carried_through(panel, use_t):
    fit = dyadic_dml.dyadic_poisson(f"trade ~ rta | {EFFECTS}", panel, NODES).fit(use_t=use_t)
    exports = without_rta(fit, panel).exports
    for alpha in (0.05, 0.2):
        changes = (matrix(panel, -end * panel.rta) for end in fit.conf_int(alpha).loc["rta"])
        ends = np.sort([literal(matrix(panel, panel.trade), b)[0][3] for b in changes], axis=0).T
        assert (
            np.abs(exports.conf_int(alpha) - ends).max(axis=1) < 0.02 * np.ptp(ends, axis=1)
        ).all()
    bands = exports.simultaneous_conf_int()
    assert (bands[0] <= exports.conf_int()[0]).all() and (bands[1] >= exports.conf_int()[1]).all()


def test_draws_of_several_coefficients_have_their_covariance(panel):
    fit = poisson(panel, "rta + rta:log_dist + x1", cov_type="jackknife")
    draws = counterfactual._sampling_errors(fit._estimate.inference, np.arange(3))
    for weights in ([1, 8, 0], [1, 0, -1], [0, 1, 1]):
        limit = stats.t.ppf(0.9, N - 1) * np.sqrt(weights @ fit.cov_params() @ weights)
        assert_allclose(np.quantile(draws @ weights, [0.1, 0.9]), [-limit, limit], 0.06)


@pytest.mark.usefixtures("few_draws")
def test_the_parts_are_results_of_the_usual_kind(panel):
    fit = poisson(panel)
    world, file = without_rta(fit, panel), io.BytesIO()
    world.welfare.save(file)
    loaded = DyadicResults.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(loaded.conf_int(0.2), world.welfare.conf_int(0.2))
    assert_allclose(loaded.t_test("`1` - `2`").effect, loaded.params[1] - loaded.params[2])
    low = world.welfare.conf_int().loc[3, 0]
    text = " ".join(regression_table([loaded, world.imports], stat="ci").as_text().split())
    assert f"[{low:.3f}," in text and "come from simulated draws" in text
    assert "taken as known" in " ".join(str(loaded.summary()).split())
    gap = world.welfare.combine({"one": "`3`", "gap": "`1` - `2`"})
    assert_allclose(gap.conf_int().loc["one"], world.welfare.conf_int().loc[3])
    table = regression_table([fit, loaded], combine={"Percent": "100 * (exp(rta) - 1)"})
    assert f"{100 * np.expm1(fit.params['rta']):.3f}" in table.as_text()
    with pytest.raises(SpecificationError, match="five parts"):
        regression_table([world])
    most = world.welfare.params.abs().idxmax()
    assert world.summary().tables[1][1][0].data == str(most)
    labels = plots.counterfactual(world, top=4, ax=Figure().subplots()).get_yticklabels()
    assert len(labels) == 5 and labels[-1].get_text() == "8 others"
    with pytest.raises(SpecificationError, match="percent scale"):
        regression_table(loaded, exponentiate=True)


@pytest.mark.usefixtures("few_draws")
class TestRefusals:
    @pytest.mark.parametrize(
        ("edit", "keywords", "message"),
        [
            (None, {"at": None}, r"has 3 rows.*at=\{'year': 2002\}"),
            (None, {"at": {"year": 1999}}, "year = 1999. It has 2000, 2001, 2002"),
            (None, {"at": {"yaer": 2002}}, "Did you mean 'year'"),
            (None, {"at": {"year": [2001, 2002]}}, "one value"),
            (None, {"at": 2002}, "columns and values"),
            (None, {"elasticity": -4}, "positive"),
            (None, {"elasticity": np.nan}, "positive"),
            (None, {"deficits": "fixed"}, "additive"),
            (None, {"baseline": "fit"}, "fitted"),
            (lambda d: pd.concat([d, d.tail(1)]), {}, "twice"),
            (lambda d: d.iloc[:-1], {}, r"lacks 1 row, such as \(11, 11\)"),
            (lambda d: d.replace({"exporter": {3: 99}}), {}, "lacks 12 rows"),
            (lambda d: pd.concat([d, d.tail(1).assign(exporter=99)]), {}, "frame has not"),
            (lambda d: d.drop(columns="x1"), {}, "no column 'x1'"),
            (lambda d: d.assign(trade=2 * d.trade), {}, "Change only regressors"),
            (lambda d: d.assign(x1=d.x1.mask(d.abroad == 1)), {}, "missing or infinite"),
            (lambda d: d.eval("log_dist = log_dist - abroad"), {}, "span 'log_dist'"),
            (lambda d: d.assign(pair=0), {}, "'pair' cannot change"),
        ],
    )
    def test_bad_input(self, panel, edit, keywords, message):
        data = panel.assign(pair=panel.exporter * N + panel.importer)
        fit = poisson(data, "rta + rta:log_dist + x1", f"{TWO_WAY} + pair")
        with pytest.raises(dyadic_dml.exceptions.DyadicError, match=message):
            without_rta(fit, edit(data) if edit else data, **keywords)

    def test_missing_domestic_flows(self, panel):
        data = panel[(panel.abroad == 1) | (panel.exporter > 1)]
        with pytest.raises(DataError, match="domestic flow is given for 0, 1"):
            without_rta(poisson(data), data)

    def test_a_control_after_selection(self, panel):
        fit = poisson(panel, controls="x1 + x2")
        with pytest.raises(SpecificationError, match="moves the control 'x2'"):
            fit.counterfactual(panel.assign(x2=0), elasticity=4, at=LAST)

    def test_coefficients_that_were_not_identified(self, panel):
        data = panel.assign(both=panel.x1 + panel.x2, never=0)
        with pytest.warns(dyadic_dml.exceptions.CollinearityWarning):
            fit = poisson(data, always="x1 + x2 + both + log_dist + never")
        for name in ("x1", "both", "log_dist", "never"):
            with pytest.raises(EstimationError, match="could not identify"):
                fit.counterfactual(data.eval(f"{name} = {name} + abroad"), elasticity=4, at=LAST)
        changed = data.assign(x1=0, both=data.x2, rta=0)
        change = fit.predict(changed, which="linear") - fit.predict(which="linear")
        check(fit.counterfactual(changed, elasticity=4, at=LAST), data, change)

    def test_a_term_that_reads_other_periods(self, panel):
        with pytest.raises(SpecificationError, match="reads other rows"):
            without_rta(poisson(panel, "rta + rta.shift(fill_value=0)"), panel)

    def test_a_mean_that_the_change_would_move(self, panel):
        last = panel.query("year == 2002")
        with pytest.raises(SpecificationError, match="reads other rows"):
            without_rta(poisson(last, "I(rta - rta.mean()) + abroad", TWO_WAY), last)
        fit = poisson(last, "center(rta) + abroad", TWO_WAY)
        check(without_rta(fit, last), last, -fit.params["center(rta)"] * last.rta)

    def test_a_spanned_variable_inside_an_expression(self, panel):
        fit = poisson(panel, "rta + I(rta * log_dist)")
        check(without_rta(fit, panel), panel, -fit.model.exog @ fit.params)
        with pytest.raises(EstimationError, match="span 'log_dist'"):
            fit.counterfactual(panel.eval("log_dist = log_dist - abroad"), elasticity=4, at=LAST)

    def test_a_change_that_the_model_does_not_read(self, panel):
        with pytest.warns(DataWarning, match="change in 'x2' does nothing"):
            poisson(panel).counterfactual(panel.assign(x2=0), elasticity=4, at=LAST)
        with pytest.warns(DataWarning, match="change in 'x2' does nothing"):
            without_rta(poisson(panel, offset=panel.x2), panel.assign(x2=0))
        with pytest.warns(DataWarning, match="change in 'x2' does nothing"):
            without_rta(poisson(panel), panel.assign(x2=0))
        without_rta(poisson(panel), panel.astype({"x2": "float32"}))

    def test_columns_that_the_model_does_not_read_may_hold_anything(self, panel):
        rows = range(len(panel))
        odd = {"lists": [[k] for k in rows], "arrays": [np.arange(2) + k for k in rows]}
        data = panel.assign(**odd, blank=pd.NA, date=pd.Timestamp("2004"), words="text")
        assert without_rta(poisson(data), data).welfare.params.all()

    def test_a_mistyped_column(self, panel):
        fit = poisson(frame := panel.copy())
        advice = "so it does nothing. An assumed effect must be the model's offset=."
        with pytest.warns(DataWarning, match=f"no column 'RTA', {advice} Did you mean 'rta'"):
            fit.counterfactual(panel.assign(RTA=0), elasticity=4, at=LAST)
        with pytest.warns(DataWarning, match="no column 'cost', so it does nothing"):
            without_rta(fit, panel.assign(cost=-0.4))
        frame["added_later"] = 0
        assert not fit.counterfactual(frame, elasticity=4, at=LAST).welfare.params.any()

    def test_nodes_with_the_importer_first(self, panel):
        model = dyadic_dml.dyadic_poisson(f"trade ~ rta | {EFFECTS}", panel, NODES[::-1])
        with pytest.warns(DataWarning, match="'importer' is taken as the exporter"):
            world = without_rta(model.fit(cov_type="pair"), panel)
        assert "from the column 'importer' to the column 'exporter'" in str(world.summary())

    def test_an_agreement_with_oneself(self, panel):
        with pytest.warns(DataWarning, match="trading at home"):
            poisson(panel).counterfactual(panel.assign(rta=1), elasticity=4, at=LAST)

    def test_an_outcome_that_is_no_flow(self, panel):
        for outcome in ("np.log1p(trade)", "I(trade / log_dist)"):
            model = dyadic_dml.dyadic_poisson(f"{outcome} ~ rta | {EFFECTS}", panel, NODES)
            with pytest.raises(SpecificationError, match="must be the flow"):
                without_rta(model.fit(cov_type="pair"), panel)

    def test_other_models(self, panel):
        data, file = panel.assign(link=1 * (panel.trade > 1)), io.BytesIO()
        poisson(data).save(file)
        fits = {
            "needs flows": dyadic_dml.dyadic_logit("link ~ rta", data[data.abroad == 1], NODES),
            "natural log": dyadic_dml.dyadic_ols(f"np.log10(trade) ~ rta | {EFFECTS}", data, NODES),
        }
        fits = {message: model.fit(cov_type="pair") for message, model in fits.items()}
        fits["importer effects"] = poisson(data, effects="exporter^year + exporter^importer")
        fits["restored from a file"] = DyadicResults.load(io.BytesIO(file.getvalue()))
        for message, fit in fits.items():
            with pytest.raises(SpecificationError, match=message):
                without_rta(fit, data)

    def test_spending_that_turns_negative(self, panel):
        data = panel.assign(
            trade=panel.trade * np.where(panel.abroad & (panel.exporter == 4), 30, 1)
        )
        fit = poisson(data)

        def embargo(size):
            fall = size / fit.params["rta"] * data.abroad * (data.exporter == 4)
            return fit.counterfactual(data.assign(rta=data.rta - fall), elasticity=4, at=LAST)

        with pytest.raises(EstimationError, match=r"There 4 spends 0\.\d% .*multiplicative"):
            embargo(10)
        with pytest.warns(ConvergenceWarning, match="No equilibrium was found at"):
            assert np.isinf(embargo(0.78).welfare.conf_int()).all(axis=None)


def test_ending_nafta(public_data):
    """The references come from a general root finder."""
    data = pd.read_csv(public_data / "gravity" / "agtpa.csv.gz").query("year % 4 == 2")
    fit = poisson(data, effects=f"{TWO_WAY} + pair_id", cov_type="jackknife")
    members = ["CAN", "MEX", "USA"]
    within = data.exporter.isin(members) & data.importer.isin(members)
    at = {"elasticity": 4, "at": {"year": 2006}}
    world = fit.counterfactual(data.assign(rta=data.rta.mask(within, 0)), **at)
    references = {
        "CAN": [-5.60785, -5.67258, 2.44192, -25.18708, -24.28266, 7.6326, -7.94, -2.31],
        "MEX": [-5.04448, -5.06638, 1.05907, -25.27033, -25.00251, 6.9310, -7.18, -2.07],
        "USA": [-0.61898, -0.62896, 0.52960, -13.90080, -8.22290, 0.9217, -0.91, -0.24],
        "CHN": [0.05329, 0.01829, 0.20456, 0.33956, 0.75578, 0.0775, 0.021, 0.078],
    }
    for country, (*values, slope, low, high) in references.items():
        assert_allclose([getattr(world, k).params[country] for k in OUTCOMES], values, 0, 1e-4)
        assert_allclose(world.welfare.bse[country] / fit.bse["rta"], slope, 0, 1e-4)
        assert_allclose(world.welfare.conf_int().loc[country], [low, high], 0, 0.03 * (high - low))
    one_way = 0.3 / fit.params["rta"] * (data.exporter == "CHN") * (data.importer == "USA")
    world = fit.counterfactual(data.assign(rta=data.rta + one_way), **at)
    assert_allclose(world.welfare.params[["CHN", "USA"]], [0.36565, 0.24074], 0, 1e-4)


def test_an_error_that_vanishes_where_the_response_turns_is_flagged(panel):
    """A square's slope is zero at its turning point, and so is its error by the delta method."""
    world = poisson(panel).counterfactual(panel.assign(rta=0), elasticity=4, at=LAST)
    turn = world.welfare.params[0] + 1e-3 * world.welfare.bse[0]
    values = world.welfare.combine({"plain": lambda p: p[0], "bent": lambda p: (p[0] - turn) ** 2})
    assert "errors of 'bent' are too small" in " ".join(str(values.summary()).split())
    assert "too small" not in str(world.welfare.summary())
    for options in ({}, {"stat": "t"}, {"stars": False}):
        with pytest.warns(CovarianceWarning, match="error of 'bent' in column 1 is too small"):
            regression_table(values, **options)
    with pytest.warns(CovarianceWarning, match="error of 'Again' in column 1 is too small"):
        regression_table(values, keep="plain", combine={"Again": "bent"})
    assert "bent" in str(regression_table(values, stat="ci"))
    assert "bent" not in str(regression_table(values, keep="plain"))


class TestTestsAgreeWithIntervals:
    @pytest.fixture
    def weak(self, panel):
        """The offset takes most of the agreements' effect, and leaves a t ratio of 1.9."""
        plain = poisson(panel)
        data = panel.assign(known=(plain.params["rta"] - 1.9 * plain.bse["rta"]) * panel.rta)
        fit = poisson(data, offset="known")
        return fit, without_rta(fit, data)

    def test_welfare_has_the_pvalue_of_its_only_coefficient(self, weak):
        """Each of the largest changes is zero where the coefficient is, and nowhere else."""
        fit, world = weak
        largest = world.welfare.params.abs().nlargest(5).index
        assert_allclose(world.welfare.pvalues[largest], fit.pvalues["rta"], 0, 2 / 1024)
        assert (world.welfare.romano_wolf(n_boot=200) > 0.05).all()

    @pytest.mark.parametrize("alpha", [0.01, 0.05, 0.0625, 0.1, 0.5])
    def test_a_test_rejects_just_what_its_interval_excludes(self, weak, alpha):
        for results in (weak[1].welfare, weak[1].exports):
            excludes = results.conf_int(alpha).prod(axis=1) > 0
            assert (excludes == (results.pvalues < alpha)).all()

    def test_a_t_test_is_the_combination(self, weak):
        welfare = weak[1].welfare
        gap = welfare.combine({"gap": "`0` - 2 * `1` - 0.01", "alone": "`3`"})
        test = welfare.t_test("`0` - 2 * `1` = 0.01, `3` = 0")
        assert_allclose(test.pvalue, gap.pvalues)
        limits = test.summary_frame(alpha=0.1).to_numpy()[:, -2:]
        assert_allclose(limits - [[0.01], [0]], gap.conf_int(0.1))
        rows = {"extra_rows": {"tested": [welfare.t_test("`3` = 0")]}, "footer": []}
        lines = str(regression_table(welfare, keep=3, stat="ci", **rows)).splitlines()
        assert [line.split()[-1] for line in lines[3:5]] == [
            line.split()[-1] for line in lines[6:8]
        ]

    def test_tests_by_the_delta_method_are_asked_for_or_warned_of(self, weak):
        welfare = weak[1].welfare
        with pytest.warns(CovarianceWarning, match="can contradict the intervals"):
            wald = welfare.f_test("`3` = 0")
        assert_allclose(welfare.t_test("`3` = 0", use_t=True).pvalue, wald.pvalue)


def test_a_level_beyond_the_draws_is_warned_of(panel):
    welfare = without_rta(poisson(panel), panel).welfare
    assert (welfare.conf_int(0.001)[0] < welfare.conf_int(0.01)[0]).all()
    for tested in (welfare, welfare.t_test("`0` = 0")):
        with pytest.warns(CovarianceWarning, match="least and greatest draws"):
            tested.conf_int(1e-4)


def test_an_infinite_cost_is_sent_to_a_large_one(panel):
    fit = poisson(panel.assign(cost=0.0), "1", offset="cost")
    banned = (panel.exporter == 0) & (panel.importer == 1)
    with pytest.raises(DataError, match="For an embargo, lower the offset by 30"):
        fit.counterfactual(panel.assign(cost=np.where(banned, -np.inf, 0)), elasticity=4, at=LAST)
    world = fit.counterfactual(panel.assign(cost=-30 * banned), elasticity=4, at=LAST)
    assert world.flows.loc[0, 1] < 1e-12 * matrix(panel, panel.trade)[0, 1]


def test_a_partly_assumed_effect_says_so(panel):
    data = panel.assign(cost=0.0)
    world = without_rta(poisson(data, offset="cost"), data.assign(cost=-0.1 * panel.abroad))
    table = regression_table(world.welfare, stat="ci", labels={"cost": "Toll", "year": "In"})
    for shown in (world.summary(), world.welfare.summary(), table):
        assert "offset's effect is taken as known" in " ".join(str(shown).split())
    assert "cost" not in str(table) and "rta, Toll (" in str(table) and "In 2002" in str(table)
    with pytest.warns(DataWarning, match="'costs' matches no term of this table"):
        regression_table(world.welfare, stat="ci", labels={"costs": "Toll", "year": "In"})


def test_an_event_study_is_sent_to_an_offset(panel):
    with pytest.warns(DataWarning, match="Left out"):
        study = poisson(panel).model.fit_staggered("rta", "year", cov_type="pair")
    for results in (study, study.by_event):
        with pytest.raises(SpecificationError, match="offset= the study's average"):
            without_rta(results, panel)


def test_the_summary_of_a_model_with_only_an_offset(panel):
    summary = poisson(panel.assign(known=0.4 * panel.rta), "1", offset="known").summary()
    assert "The offset is 'known'." in str(summary) and "None" in summary.as_latex()
    assert max(map(len, str(summary).splitlines())) == 78


def test_an_assumed_effect_is_not_tested(panel):
    fit = poisson(panel.assign(known=0.4 * panel.rta), "x1", offset="known")
    world = fit.counterfactual(panel.assign(known=0.0), elasticity=4, at=LAST)
    welfare = world.welfare
    assert welfare.params.all() and np.isnan(welfare.t_test("`0` = 0").pvalue)
    assert np.isnan(np.column_stack([welfare.bse, welfare.pvalues, welfare.conf_int()])).all()
    assert "interval" not in plots.counterfactual(world, ax=Figure().subplots()).get_xlabel()
    assert "*" not in str(regression_table(world.welfare, footer=[])).split("Standard")[0]
    assert "None: assumed" in str(regression_table(world.welfare))
    assert "draws" not in str(world.summary())
    for results in (world, world.welfare, world.welfare.combine({"Mean": np.mean})):
        assert "No estimated coefficient" in str(results.summary())
