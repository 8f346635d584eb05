"""The results of a fit."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NoReturn, cast

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodModelResults, Results
from statsmodels.stats.contrast import WaldTestResults

from .._estimators.estimate import Estimate
from .._estimators.labels import named_effects
from .._formula.table import Table
from .._inference.multiple import step_down
from .._inference.percentiles import percentile_pvalues
from .._linalg import Array
from .._messages import check_choice, check_count, check_level, warn
from .._postestimation.average import averages
from .._postestimation.confounding import benchmark_strength, confounded, without_controls
from .._postestimation.equilibrium.counterfactual import Assumptions, solve_counterfactual
from .._postestimation.held_out import held_out_predictions
from .._postestimation.variables.identified import Averaging
from .._postestimation.variables.settings import listed_values
from ..exceptions import CovarianceWarning, SpecificationError
from . import event_study, files, goodness, iv, joint_tests, margeff, summary
from .combinations import combine
from .counterfactual import Counterfactual
from .drawn import DrawnTest, drawn_limits
from .fitted import Fitted
from .hypotheses import in_order, listed, place_of, places_of, restrictions
from .prediction import predict_new
from .printing import PlainSummary, PlainSummary2, coefficient_table, facts_table, inference_heads
from .sensitivity import Sensitivity, check_strength

Seed = int | np.random.Generator | None

_NO_CRITERIA = "it takes the rows to be independent. Test the terms with wald_test()"
_STUDY_ONLY = "only fit_staggered gives it. Ask the study itself, not its by_event or the like"


def _only(name: str, value: Any, reason: str) -> Any:
    """Return `value` as the results' attribute `name`, or if it is None say why they lack that."""
    if value is None:
        raise AttributeError(f"These results have no {name}: {reason}.")
    return value


class DyadicResults(LikelihoodModelResults):
    """What ``fit`` returns.

    It has statsmodels' ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int``,
    ``cov_params``, ``t_test``, ``f_test`` and ``nobs``. Under DML and double selection they
    cover the targets alone.

    Attributes
    ----------
    n_nodes, n_pairs : int
        Nodes and unordered pairs among the rows used.
    method, estimator, cov_type, crossfit, n_folds, n_rep
        How the model was fitted.
    n_controls : int
        The columns of ``controls`` that are not constant. A plain fit may leave out more, which
        `omitted` lists.
    dropped : dict
        The number of rows dropped, by reason.
    omitted : dict
        The columns left out, with the reason.
    node_effects : list of str
        The parameters that are node dummies. Summaries and tables do not print them.
    absorbed : list of str
        The absorbed terms.
    """

    def __init__(self, model: Any, fitted: Fitted) -> None:
        estimate = fitted.estimate
        sample, inference, splits = estimate.sample, estimate.inference, estimate.splits
        Results.__init__(self, model, estimate.params.copy())
        self.cov_params_default, self.use_t = inference.cov.copy(), inference.use_t
        self._recorded = fitted
        self._cache: dict[str, Any] = {}
        self.method, self.cov_type = estimate.method, inference.cov_type
        self.estimator = summary.estimator_name(fitted)
        self.crossfit = splits.crossfit if splits else None
        self.n_folds = splits.n_folds if splits else None
        self.n_rep = splits.n_rep if splits else None
        self.nobs, self.n_pairs = sample.nobs, sample.n_pairs
        self.n_nodes, self.n_controls = len(sample.node_labels), sample.n_controls
        self.dropped, self.omitted = dict(sample.dropped), dict(estimate.omitted)
        self.node_effects = list(estimate.regression.node_effects)
        self.absorbed = list(sample.absorbed)
        self.df_model = len(estimate.names) - model.k_constant
        self.df_resid = sample.nobs - len(estimate.names) - estimate.regression.n_effects
        self.df_resid_inference = inference.df_inference

    @property
    def _fitted(self) -> Fitted:
        """Return the `Fitted` behind these results, updated if the user has set `use_t` since."""
        fitted = self._recorded
        if fitted.estimate.inference.use_t != self.use_t:
            inference = replace(fitted.estimate.inference, use_t=self.use_t)
            fitted.estimate = replace(fitted.estimate, inference=inference)
        return fitted

    @property
    def _estimate(self) -> Estimate:
        """Return the record of the estimates, their covariance and how they were made."""
        return self._fitted.estimate

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values."""
        if (draws := self._estimate.inference.draws) is not None:
            return percentile_pvalues(draws)
        self._cache.pop("pvalues", None)
        return super().pvalues

    def _derived(self, estimate: Estimate) -> DyadicResultsWrapper:
        """Make results of the usual kind from an estimate that `derive` made from these.

        Average effects, combinations and an event study's averages get their summary and tests this
        way.
        """
        return DyadicResultsWrapper(self.model._results(self._fitted.derived(estimate)))

    @property
    def llf(self) -> float:
        """The log-likelihood, under ``method="mle"``."""
        return _only("llf", self._estimate.regression.llf, "no likelihood was maximised")

    @property
    def aic(self) -> float:
        """Not offered, since Akaike's criterion takes the rows to be independent."""
        return _only("aic", None, _NO_CRITERIA)

    @property
    def bic(self) -> float:
        """Not offered, since Schwarz's criterion takes the rows to be independent."""
        return _only("bic", None, _NO_CRITERIA)

    def _statistic(self, name: str) -> float:
        """Return the fit's statistic `name`, such as "deviance", or say why the results lack it."""
        value = getattr(self._estimate.regression, name)
        return _only(name, value, goodness.why_no_statistic(self._fitted, name))

    @property
    def rsquared(self) -> float:
        """R-squared, for OLS. Absorbed effects count as regressors."""
        return self._statistic("rsquared")

    @property
    def rsquared_adj(self) -> float:
        """For OLS: R-squared adjusted for the coefficients and the free absorbed effects."""
        return self._statistic("rsquared_adj")

    @property
    def rsquared_within(self) -> float:
        """For OLS with absorbed effects: the R-squared of what those leave of the outcome."""
        return self._statistic("rsquared_within")

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo-R-squared, against a constant and any offset on the rows used."""
        return self._statistic("prsquared")

    @property
    def deviance(self) -> float:
        """Twice the shortfall of `llf` from a perfect fit's; for OLS, the residuals' squares."""
        return self._statistic("deviance")

    @property
    def scale(self) -> float:
        """The residual variance of OLS; 1 for logit, probit and Poisson."""
        if not self._fitted.spec.family.linear and self._fitted.has_coefficients:
            return 1.0
        llf = _only("scale", self._estimate.regression.llf, "it is defined for plain OLS")
        return float(np.exp(-2 * llf / self.nobs - 1) / (2 * np.pi) * self.nobs / self.df_resid)

    @property
    def normalized_cov_params(self) -> Array:
        """The covariance, divided by `scale` where there is one."""
        return self.cov_params_default / getattr(self, "scale", 1.0)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Array:
        """The covariance of the parameters, or statsmodels' functions of it.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Give ``r_matrix @ cov @ other.T``. By default `other` is `r_matrix`.
        column : int, str or array_like, optional
            Give only these rows and columns, by position or by name.
        scale : float, optional
            Use `normalized_cov_params` times this as the covariance.
        cov_p : ndarray, optional
            A covariance to use instead of the fit's.

        Returns
        -------
        DataFrame or ndarray
        """
        estimate = self._estimate
        r_matrix, other = in_order(r_matrix, estimate), in_order(other, estimate)
        if column is not None:
            places = [place_of(key, estimate) for key in listed(column)]
            column = places if pd.api.types.is_list_like(column) else places[0]
        if isinstance(cov_p, pd.DataFrame):
            cov_p = in_order(in_order(cov_p, estimate).T, estimate).T
        elif cov_p is None:
            cov_p = self.cov_params_default if scale is None else self.normalized_cov_params * scale
        # A covariance that is not known spoils only the combinations that need it.
        unknown = np.isnan(cov_p := np.asarray(cov_p))
        cov = super().cov_params(r_matrix, column, None, np.where(unknown, 0, cov_p), other)
        if not unknown.any():
            return cov
        left, right = (None if side is None else np.abs(side) for side in (r_matrix, other))
        return np.where(super().cov_params(left, column, None, 1.0 * unknown, right), np.nan, cov)

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Called once, when the results are made.

        Parameters
        ----------
        model, params, **kwargs
            As in statsmodels. A second call is refused.
        """
        if hasattr(self, "params"):
            raise NotImplementedError("Results cannot be given new coefficients. Fit again.")
        super().initialize(model, params, **kwargs)

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """For each absorbed term, the effects of the levels that were fitted.

        Only sums that a row could have are identified. Terms after the first have a mean of zero.
        """
        data, coef = self._fitted.spec.data, self._estimate.regression.effects
        _only("fixed_effects", self._fitted.predicts or None, "only a regression has them")
        _only("fixed_effects", data.design.effects, "the model has no absorb=")
        if self._fitted.on_workers:
            return self._fitted.on_workers.collect()
        coef = self._fitted.predictor().effects if coef is None else coef
        return named_effects(data, cast(Array, coef))

    # Diagnostics

    @property
    def splits(self) -> pd.DataFrame:
        """Each repetition's ``["estimate"]`` and ``["se"]``, by target. NaN if it has no root."""
        names = self._estimate.names
        splits = _only("splits", self._estimate.splits, 'only method="dml" splits the sample')
        parts = {"estimate": splits.split_params, "se": splits.split_bse}
        frames = {key: pd.DataFrame(values, columns=names) for key, values in parts.items()}
        return pd.concat(frames, axis=1).rename_axis("repetition")

    @property
    def selected(self) -> pd.DataFrame:
        """The share of fits that kept each candidate, by equation (those fitted by PostLasso)."""
        selection = _only("selected", self._estimate.selection, 'method="mle" selects nothing')
        frame = pd.DataFrame(selection.selected, index=selection.candidates)
        names = list(dict.fromkeys([*selection.candidates, *self._estimate.omitted]))
        return frame.reindex(names, fill_value=0.0).rename_axis("control")

    @property
    def nuisance_loss(self) -> pd.DataFrame:
        """Each equation's out-of-fold ``loss`` in its ``metric``, and the ``constant_loss``.

        That is the loss of a constant, fitted on the same training rows and with any offset. With
        one seed, learners meet the same scored rows.
        """
        splits = _only("nuisance_loss", self._estimate.splits, 'only method="dml" holds rows out')
        return summary.loss_table(splits)

    def nuisance_predictions(self) -> pd.DataFrame:
        """After DML: each row's predictions from the nuisance fits that did not see it.

        It fits the nuisances again on the same splits, so it takes about as long as the fit.

        Returns
        -------
        DataFrame
            A row for each row used, and a column for each equation of `nuisance_loss`, on the scale
            of its variable: a probability, for a binary outcome. An entry is the mean over the
            splits that scored the row, and NaN if none did. ``crossfit="all"`` scores every row.
            In a logit, probit or Poisson model the targets' equations are weighted by the
            likelihood's curvature, ``p * (1 - p)`` in a logit, and so are their losses.
        """
        spec, estimate = self._fitted.spec, self._estimate
        if estimate.splits is None:
            raise SpecificationError('nuisance_predictions() is for fits with method="dml".')
        if estimate.estimand not in (None, "ate", "att"):
            raise SpecificationError("nuisance_predictions() is for the fit that these came from.")
        return held_out_predictions(spec, estimate, self._fitted.learner("nuisance_predictions()"))

    @property
    def node_influence(self) -> pd.DataFrame:
        """Nodes by parameters: to first order, the estimate less the estimate without that node."""
        estimate = self._estimate
        nodes = pd.Index(estimate.sample.node_labels, name="node", tupleize_cols=False)
        return pd.DataFrame(estimate.inference.influence, nodes, estimate.names, copy=True)

    @property
    def first_stage(self) -> pd.DataFrame:
        """For IV: each endogenous target's F statistic given the others, under `cov_type`."""
        return iv.first_stage(self._estimate)

    # Event studies

    def _averages(self, kind: str) -> DyadicResults:
        """Return results for an event study's averages by `kind`: "event", "cohort" or "time"."""
        study = _only(f"by_{kind}", self._estimate.staggered, _STUDY_ONLY)
        averages = event_study.averages_by(self._estimate, study, kind)
        return cast(DyadicResults, self._derived(averages))

    @property
    def by_event(self) -> DyadicResults:
        """After ``fit_staggered``: results for the average effects by time since treatment.

        That is in the units of ``time`` if it is a number, and otherwise in the data's periods.
        """
        return self._averages("event")

    @property
    def by_cohort(self) -> DyadicResults:
        """After ``fit_staggered``: results for each cohort's average over its treated periods."""
        return self._averages("cohort")

    @property
    def by_time(self) -> DyadicResults:
        """After ``fit_staggered``: results for each period's average over its treated cohorts."""
        return self._averages("time")

    @property
    def cells(self) -> pd.DataFrame:
        """After ``fit_staggered``: the cohort, period, estimate and rows of each effect.

        It has all that could be estimated, whether or not they are in the window.
        """
        study = _only("cells", self._estimate.staggered, _STUDY_ONLY)
        reason = "an earlier release saved them. Fit the study again"
        return event_study.cell_frame(_only("cells", study.cells, reason))

    def pretrend_test(self) -> Any:
        """After ``fit_staggered(comparison="never")``: test that no effect precedes treatment.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The ``statistic`` and ``pvalue`` of a joint test of ``by_event`` before 0, and before
            any anticipation.
        """
        if (study := self._estimate.staggered) is None:
            raise SpecificationError(f"These results have no pretrend_test(): {_STUDY_ONLY}.")
        return event_study.pretrend_test(study, self._estimate.inference)

    # Inference

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper limit for each parameter.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame or ndarray
            A row for each parameter, with the limits in columns 0 and 1.
        """
        check_level(alpha)
        draws = self._estimate.inference.draws
        return super().conf_int(alpha) if draws is None else drawn_limits(draws, alpha)

    def reset_test(self) -> Any:
        """Ramsey's test of the functional form, under ``method="mle"``.

        It fits the model again with ``predict(which="linear") ** 2`` as one more column, and tests
        that with the fit's own covariance. The results keep the answer, also without their data.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The ``pvalue``, and Wald's ``statistic``, which is the square of the column's t ratio.
        """
        return goodness.reset_test(self._fitted)

    def anderson_rubin(
        self, term: str | None = None, alpha: float = 0.05
    ) -> list[tuple[float, float]]:
        """For IV: a confidence set that holds however weak the instruments are.

        Parameters
        ----------
        term : str, optional
            An endogenous target. It may be left out if there is only one.
        alpha : float
            One less the confidence level.

        Returns
        -------
        list of (lower, upper)
            Usually one interval. Weak instruments give infinite limits, and instruments that
            contradict each other an empty list. With several endogenous targets the set for
            `term` is a projection, which is conservative.
        """
        check_level(alpha)
        return iv.anderson_rubin(self._estimate, term, alpha)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """statsmodels' test of each linear hypothesis on its own.

        After a counterfactual the p-values and intervals come from its draws, unless you give
        `cov_p` or `use_t`.

        Parameters
        ----------
        r_matrix, cov_p
            As in `wald_test`.
        use_t : bool, optional
            Use Student's t, not the normal. By default the results' `use_t` decides.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        hypotheses, draws = restrictions(r_matrix, self._estimate), self._estimate.inference.draws
        test = super().t_test(hypotheses, cov_p=cov_p, use_t=use_t)
        is_drawn = cov_p is None and use_t is None
        return DrawnTest(test, draws, *hypotheses) if is_drawn and draws is not None else test

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """statsmodels' Wald test, with an inverse that does not depend on the columns' units.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses: ``"d1 = d2, d3 = 0"``, a matrix R for ``R b = 0``, or a pair (R, q).
            A parameter may stand in backticks, as a time since treatment should. A Series or a
            frame with the parameters' labels is matched by label.
        cov_p : ndarray, optional
            A covariance to use instead of the fit's.
        invcov : ndarray, optional
            The inverse of the restrictions' covariance.
        use_f : bool, optional
            Use the F distribution, not chi-squared. By default `use_t` decides.
        df_constraints : int, optional
            The number of restrictions, if it is not their covariance's rank.
        scalar : bool
            Give the statistic as a number, not an array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        rows, values = restrictions(r_matrix, self._estimate)
        if self._estimate.inference.draws is not None:
            warn(
                "Wald's test takes a counterfactual to be linear in the coefficients, so it can "
                "contradict the intervals. Use t_test(), or test the fit's coefficients jointly.",
                CovarianceWarning,
            )
        if invcov is None:
            cov, inference = self.cov_params(r_matrix=rows, cov_p=cov_p), self._estimate.inference
            most = inference.covariance.most_restrictions(inference.df_inference)
            most = most if cov_p is None else np.inf
            invcov = joint_tests.inverse_for_wald(cov, np.linalg.matrix_rank(rows), most)
        return super().wald_test((rows, values), cov_p, invcov, use_f, df_constraints, bool(scalar))

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint test for each term, such as all levels of ``C(region)``, as in statsmodels.

        Parameters
        ----------
        skip_single : bool
            Leave out terms of one column.
        extra_constraints : list of (str, hypotheses), optional
            More tests, each a name and what `wald_test` takes.
        combine_terms : list of str, optional
            For each string, test together all terms whose names contain it.
        scalar : bool
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each test.
        """
        hypotheses = joint_tests.term_hypotheses(self._estimate, skip_single, combine_terms or [])
        hypotheses += extra_constraints or []
        tests = {name: self.wald_test(rows, scalar=scalar) for name, rows in hypotheses}
        return joint_tests.wald_table(tests, self.use_t)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: use `t_test` or `romano_wolf`.

        Parameters
        ----------
        *args, **kwargs
            Whatever they are, it raises NotImplementedError.
        """
        raise NotImplementedError(
            "Compare levels with t_test(), or all at once with romano_wolf()."
        )

    def combine(self, combinations: Any) -> DyadicResultsWrapper:
        """Linear and nonlinear functions of the parameters, with errors by the delta method.

        Parameters
        ----------
        combinations : dict, str, callable or list
            By name, each a text such as ``"100 * (exp(rta) - 1)"`` or a function that takes
            ``params`` as a Series and returns a number. A text names terms as `t_test` does, and
            may use ``+ - * / **``, ``exp``, ``expm1``, ``log``, ``log1p``, ``sqrt``, ``abs`` and
            ``expit``. Outside a dict it is its own name. See :ref:`combinations`.

        Returns
        -------
        DyadicResults
            Their ``params`` are the combinations, with a joint covariance.

        Notes
        -----
        Under the jackknife, a nonlinear function is linearised at the estimates, and not computed
        again without each node. The two differ where one node moves a parameter by a large share of
        itself, as a large country moves a mean flow. The log ratio of two Poisson predictions can
        then have a much smaller error than the coefficient that it equals, even with the exact
        jackknife. Use the coefficient, or ``average_effects(elasticity=True)``.
        """
        return self._derived(combine(self._fitted, combinations))

    def _bootstrap(self, terms: Any, n_boot: int, rng: Seed) -> tuple[Array, Array, Array]:
        """Simulate the null distribution of the t statistics of the parameters that `terms` names.

        Return their positions, the positions of those that have a standard error, and `n_boot`
        draws of the latter's absolute t statistics, draws by parameters. The draws give the
        simultaneous intervals and the Romano-Wolf p-values.
        """
        check_count("n_boot", n_boot, 100)
        wanted = places_of(terms, self._estimate)
        known = wanted[~np.isnan(self.bse[wanted])]
        return wanted, known, joint_tests.simulate_t(self._estimate.inference, known, n_boot, rng)

    def simultaneous_conf_int(
        self,
        alpha: float = 0.05,
        *,
        terms: Sequence[str] | None = None,
        n_boot: int = 9999,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Intervals that cover all targets (or `terms`) at once, from simulated t statistics.

        These allow for each standard error's own noise, whatever `use_t` is.

        Parameters
        ----------
        alpha : float
            The chance that any interval misses.
        terms : list of str, optional
            Labels of parameters, or names of the formula's terms. By default the targets.
        n_boot : int
            The number of draws, at least 100.
        rng : int or Generator
            The source of the draws.

        Returns
        -------
        DataFrame
            A row for each parameter, with the limits in columns 0 and 1.
        """
        check_level(alpha)
        wanted, _, draws = self._bootstrap(terms, n_boot, rng)
        margin = np.quantile(draws.max(axis=1, initial=0), 1 - alpha) * self.bse
        lower, upper = self.conf_int(alpha).T
        limits = {
            0: np.minimum(self.params - margin, lower),
            1: np.maximum(self.params + margin, upper),
        }
        return pd.DataFrame(limits, self.model.data.xnames).iloc[wanted]

    def romano_wolf(
        self, *, terms: Sequence[str] | None = None, n_boot: int = 9999, rng: Seed = 0
    ) -> pd.Series:
        """Step-down p-values that bound the chance of any false rejection among the targets.

        Parameters
        ----------
        terms, n_boot, rng
            As in `simultaneous_conf_int`.

        Returns
        -------
        Series
            The adjusted p-values, by name.
        """
        wanted, known, draws = self._bootstrap(terms, n_boot, rng)
        adjusted = self.pvalues.copy()
        adjusted[known] = np.maximum(step_down(np.abs(self.tvalues[known]), draws), adjusted[known])
        return pd.Series(adjusted[wanted], pd.Index(self.model.data.xnames)[wanted], name="pvalue")

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False
    ) -> margeff.MarginalEffects:
        """The targets' marginal effects, for logit, probit and Poisson under ``method="mle"``.

        Standard errors allow for averaging over a sample of nodes, and for the coefficients.
        As in statsmodels, each column moves alone, even if another is its square: see
        `average_effects`.

        Parameters
        ----------
        at : {"overall", "mean"}
            The mean effect over the rows, or the effect at the mean row.
        method : {"dydx"}
        dummy : bool
            For a column of 0s and 1s, give the change from 0 to 1.

        Returns
        -------
        MarginalEffects
            The effects and their standard errors, with a ``summary()``.
        """
        self._fitted.check_coefficients("get_margeff()")
        return margeff.marginal_effects(self._fitted.spec, self._estimate, at, method, dummy)

    def average_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        elasticity: bool = False,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
    ) -> DyadicResultsWrapper:
        """The mean effect of each variable on the outcome's mean, over the rows used.

        A variable moves in every term that it is in, and in an offset or exposure that names it.
        One with two values or with categories gets the change from its reference level, and any
        other the derivative. After selection the effects are debiased. Standard errors allow for
        averaging over a sample of nodes. An effect that is not identified is left out with a
        warning, or refused if `variables` names it.

        Parameters
        ----------
        variables : str or list of str, optional
            By default those of the targets, where a comparison, a rounding or a gap such as
            ``abs(age_i - age_j)`` counts as one variable. Any column that the targets read may be
            named, or any of their factors, to move it as a whole.
        elasticity : bool
            Give the effects on the log of the mean: of a variable's log, or of a discrete change.
        by : str, array_like or list of them, optional
            A column of the model's data, or each row's group. Several give every combination that
            occurs. Each group gets its own effects, named like ``x:region[north]``, with a joint
            covariance. See :ref:`later-columns`.
        at : dict, optional
            Columns to set on every row first, as in `average_predictions`. Each effect then has a
            row for each value, named like ``x:year[1990]``.

        Returns
        -------
        DyadicResults
            Their ``params`` are the effects. They go into tables and plots, and can be saved.
        """
        variables = [variables] if isinstance(variables, str) else variables
        return self._averaged("average_effects()", Averaging(variables, bool(elasticity)), at, by)

    def average_predictions(
        self, at: Mapping[str, Any] | None = None, *, by: Any = None
    ) -> DyadicResultsWrapper:
        """The mean of `predict` over the rows used, with some columns set to chosen values.

        A column is set in every term that it is in, and in an offset or exposure that names it.
        After selection the means are debiased. Standard errors allow for the coefficients, and for
        averaging over a sample of nodes.

        Parameters
        ----------
        at : dict, optional
            By column of the data, a value or a list of values. Several columns give every
            combination, the last varying fastest. After selection the candidate controls' columns
            cannot be set, unless the targets or ``always=`` read them too. An offset or exposure
            that was given as values stays as it is. A value outside the data's range is warned of.
        by : str, array_like or list of them, optional
            A column of the model's data, or each row's group, as in `average_effects`. Each mean is
            then over one group's rows.

        Returns
        -------
        DyadicResults
            A row for each value and, within it, each group, named like ``dist[8]:region[north]``,
            with a joint covariance. :func:`~dyadic_dml.plots.margins` draws them.
        """
        return self._averaged("average_predictions()", Averaging(levels=True), at, by)

    def _averaged(self, what: str, request: Averaging, at: Any, by: Any) -> DyadicResultsWrapper:
        """Estimate `request` with the user's `at` and `by`. `what` names the method called.

        `request` asks for average effects or average predictions. `at` has values to set columns
        to, and `by` the groups to average within.
        """
        fitted = self._fitted
        fitted.check_coefficients(what)
        learner, estimator = fitted.learner(what), fitted.method.average_effects
        groups = None if by is None else self.model._groups(by)
        request = replace(request, grid=listed_values({} if at is None else at), groups=groups)
        return self._derived(averages(fitted.spec, fitted.estimate, learner, estimator, request))

    def counterfactual(
        self,
        changed: Any,
        *,
        elasticity: float,
        at: Mapping[str, Any] | None = None,
        deficits: str = "additive",
        baseline: str = "observed",
    ) -> Counterfactual:
        """For a gravity fit: what a change in its regressors does in general equilibrium.

        The fit is Poisson on flows, or linear on their natural logs, with exporter and importer
        effects. The first of ``nodes`` is the exporter. See :doc:`/counterfactuals`.

        Parameters
        ----------
        changed : DataFrame
            The model's data, or its rows for `at`, with some regressors changed.
        elasticity : float
            The trade elasticity, which is positive: sigma less 1. It is taken as known.
        at : dict, optional
            The values that pick one cross-section of a panel, such as ``{"year": 2006}``. It needs
            every country's domestic flow.
        deficits : {"additive", "multiplicative"}
            Whether each country's deficit keeps its value, or its spending grows with its wage.
        baseline : {"observed", "fitted"}
            The flows to start from.

        Returns
        -------
        Counterfactual
            Each country's changes in welfare, real wage, prices and trade, and the new flows.
        """
        fitted = self._fitted
        if fitted.estimate.compared_with:
            raise SpecificationError(
                "An event study has no one coefficient for counterfactual() to change. Fit the "
                "model with offset= the study's average times the treatment, and change that "
                'column. The manual\'s page "Counterfactuals in general equilibrium" shows how.'
            )
        fitted.check_coefficients("counterfactual()")
        assumptions = Assumptions(elasticity, {} if at is None else at, deficits, baseline)
        frame = self.model._frame("counterfactual()")
        equilibrium = solve_counterfactual(
            fitted.spec, fitted.estimate, frame, Table(changed), assumptions, self.predict
        )
        return Counterfactual(equilibrium, self._derived)

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        *,
        benchmark: Sequence[str | Sequence[str]] | str | None = None,
    ) -> Sensitivity:
        """For ``dyadic_ols`` and ``dyadic_ate`` under DML: the bias from an omitted confounder.

        It fits the nuisances again on the same splits, and once more for each benchmark.

        Parameters
        ----------
        cf_y, cf_d : float
            The shares of the outcome's residual variance, and of the target's, that it explains.
        rho : float
            The correlation of its two parts. 1 is the worst case.
        benchmark : list, optional
            Controls, each a variable's name or a list of them, whose own strength is to be shown.

        Returns
        -------
        Sensitivity
            The bounds and robustness values, with a ``summary()``.
        """
        check_strength(cf_y, cf_d, rho)
        spec, estimate = self._fitted.spec, self._estimate
        if not (spec.treatment or spec.has_rows):
            self._fitted.check_coefficients("sensitivity()")
        learner = self._fitted.learner("sensitivity()")
        entries = [benchmark] if isinstance(benchmark, str) else benchmark or []
        groups = [[entry] if isinstance(entry, str) else list(entry) for entry in entries]
        shorter = {" + ".join(names): without_controls(spec, names) for names in groups}
        long = confounded(spec, estimate, learner)
        short = {name: confounded(model, estimate, learner) for name, model in shorter.items()}
        strengths = {name: benchmark_strength(long, fit) for name, fit in short.items()}
        return Sensitivity(long, cf_y, cf_d, rho, strengths)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """For logit: ``exp(params)``, the exponential of each interval, and the p-values.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            Columns ``odds ratio``, ``lower``, ``upper`` and ``pvalue``.
        """
        if not (self._fitted.spec.family.log_odds and self._fitted.has_coefficients):
            raise SpecificationError("Only a logit's coefficients are log odds ratios.")
        with np.errstate(over="ignore"):
            ratios = np.exp(np.column_stack([self.params, self.conf_int(alpha)]))
        frame = pd.DataFrame(ratios, self._estimate.names, ["odds ratio", "lower", "upper"])
        return frame.assign(pvalue=self.pvalues)

    # Prediction

    def predict(
        self, exog: Any = None, *, which: str = "mean", offset: Any = None, exposure: Any = None
    ) -> Any:
        """Predictions for new rows, or for those used.

        Under DML the targets have the reported coefficients, and the controls' part is refitted
        once on all rows.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows, with the model's variables.
        which : {"mean", "linear"}
            The outcome's mean, or the linear predictor.
        offset, exposure : str or array_like, optional
            For the new rows. By default they are read from the columns that the model named.

        Returns
        -------
        Series or ndarray
            NaN where a value is missing, or the fit does not identify the prediction. It is in
            memory, except that a fit with ``absorb=`` on a Dask DataFrame gives a Dask Series for
            its own rows or for Dask's.
        """
        check_choice("which", which, ("mean", "linear"))
        spec, offsets = self._fitted.spec, {"offset": offset, "exposure": exposure}
        if exog is None and not (offset is None and exposure is None):
            raise SpecificationError("offset= and exposure= are for new rows. Give those too.")
        if remote := self._fitted.on_workers:
            return remote.predict(spec.data, exog, offsets, which == "mean")
        predictor = self._fitted.predictor()
        if exog is not None:
            values = predict_new(spec.data, predictor, exog, self._fitted.columns, offsets)
        else:
            fitted_offset = 0 if spec.data.offset is None else spec.data.offset
            values = predictor(spec.with_rows().data.design) + fitted_offset
            values = pd.Series(values, spec.data.row_labels) if spec.data.labelled else values
            spec.data.check_order(values, "The result of predict()")
        if which == "mean":
            values[:] = spec.family.mean(np.array(values))
        return values

    @property
    def fittedvalues(self) -> Any:
        """``predict()``."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The outcome less ``predict()``, under ``method="mle"``."""
        spec, by_hand = self._fitted.spec, "subtract predict() from the outcome"
        _only("resid", self._fitted.predicts or None, "only a regression has them")
        _only("resid", not self._estimate.selects or None, f"after selection, {by_hand}")
        _only("resid", not spec.in_blocks or None, f"the rows are on Dask's workers, so {by_hand}")
        _only("resid", spec.has_rows or None, "remove_data() has discarded the rows")
        return self.model.endog - self.predict()

    # Reports

    def _coefficients(self, alpha: float, xname: Sequence[str] | None) -> pd.DataFrame:
        """Tabulate the estimates, errors, tests and intervals for a summary, less node dummies.

        `xname` replaces the parameters' names, and the intervals have the level ``1 - alpha``.
        """
        if xname is not None and len(xname) != len(self.params):
            raise SpecificationError(f"xname must have {len(self.params)} names.")
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        names = self._estimate.names
        frame = pd.DataFrame(np.column_stack(columns), names if xname is None else xname)
        shown = ~np.isin(names, self.node_effects)
        return frame[shown] if shown.any() else frame

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> PlainSummary:
        """The estimates, and how they were made.

        Parameters
        ----------
        yname : str, optional
            A name for the outcome.
        xname : list of str, optional
            A name for each parameter.
        title : str, optional
            Replaces the title.
        alpha : float
            One less the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        tables = [
            facts_table(title or summary.title(self._fitted), summary.facts(self._fitted, yname)),
            coefficient_table(self._coefficients(alpha, xname), "coef", self.use_t, alpha),
            *summary.diagnostic_tables(self._estimate),
        ]
        return PlainSummary(tables, summary.notes(self._fitted))

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> PlainSummary2:
        """The facts and estimates in statsmodels' other layout, whose ``tables`` are frames.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str
            The format of the numbers in the table of estimates.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        report, heads = PlainSummary2(), ["Coef.", "Std.Err.", *inference_heads(self.use_t, alpha)]
        report.add_dict(dict(summary.facts(self._fitted, yname)))
        estimates = self._coefficients(alpha, xname).set_axis(heads, axis=1)
        report.add_df(estimates, float_format=float_format)
        report.add_title(title or summary.title(self._fitted))
        for note in summary.notes(self._fitted):
            report.add_text(note)
        return report

    # Storage

    def remove_data(self) -> None:
        """Discard everything that grows with the rows.

        Tests, tables, plots and (with PostLasso) predictions for new rows still work.
        """
        if self._fitted.spec.has_rows or self._fitted.spec.in_blocks:
            self._recorded = self._fitted.without_data()
            self.model._show(self._fitted.spec, self._fitted.columns, self.model.data.xnames)

    def save(self, fname: str | os.PathLike[str] | Any, remove_data: bool = False) -> None:
        """Write the results to a path or an open file, in a form that later releases open.

        Parameters
        ----------
        fname : path or file
            A file must be open for writing bytes.
        remove_data : bool
            Leave out the rows, as `remove_data` does.
        """
        DyadicResultsWrapper(self).save(fname, remove_data)

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | Any) -> DyadicResultsWrapper:
        """Read saved results. The file is a pickle: open only one that you trust.

        Parameters
        ----------
        fname : path or file
            What `save` wrote, in this release or an earlier one.

        Returns
        -------
        DyadicResults
        """
        return files.load(fname, (DyadicResults, DyadicResultsWrapper))


class DyadicResultsWrapper(wrapper.ResultsWrapper):
    """Labels the results' arrays, as statsmodels' own wrappers do."""

    _wrap_attrs: ClassVar = dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns") | {
        "normalized_cov_params": "cov"
    }
    _wrap_methods: ClassVar = {"conf_int": "columns"}

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance of the parameters, or statsmodels' functions of it."""
        cov = self._results.cov_params(*args, **kwargs)
        return cov if args or kwargs else self.model.data.wrap_output(cov, "cov")

    def __setattr__(self, name: str, value: Any) -> None:
        """Set `use_t` on the wrapped results, whose tests read it, and anything else here."""
        if name == "use_t":
            self._results.use_t = value
        else:
            super().__setattr__(name, value)

    def save(self, fname: str | os.PathLike[str] | Any, remove_data: bool = False) -> None:
        """See :meth:`DyadicResults.save`."""
        if remove_data:
            self.remove_data()
        files.save(self, fname)

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | Any) -> DyadicResultsWrapper:
        """See :meth:`DyadicResults.load`."""
        return DyadicResults.load(fname)


wrapper.populate_wrapper(DyadicResultsWrapper, DyadicResults)
