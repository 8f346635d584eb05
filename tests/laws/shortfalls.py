"""The cells of the whole grid that are known to break a law. Their other laws must still hold."""

import pytest

#: By the law (None for any) and the reason, its cells. pytest reports them as expected failures.
KNOWN = {
    (
        "another_origin_and_reference_level",
        "Each coding refits its own nodes, so two default jackknives differ by up to 16%",
    ): [
        "logit, mle, jackknife, blocks, weights, offset, components, interaction",
        "logit, mle, jackknife, three-way, weights, offset, bipartite, square",
        "logit, selection, jackknife, slopes, weights, no offset, components, interaction",
        "probit, corrected, jackknife, blocks, no weights, no offset, rare events, interaction",
        "probit, corrected, jackknife, three-way, weights, offset, bipartite, interaction",
        "probit, selection, jackknife, blocks, weights, offset, hubs, interaction",
    ],
    (
        "other_units_and_types",
        "Refits for the intercept depend on the origin, and move an average's error by under 1%",
    ): [
        "logit, mle, jackknife, no effects, weights, offset, flows, sum",
        "poisson, mle, jackknife, no effects, no weights, no offset, complete, sum",
    ],
    (
        "a_difference_of_predictions_is_an_average_effect",
        "Each is debiased separately, and on flows this unequal they differ by up to 1.1 errors",
    ): [
        "poisson, selection, dyadic, blocks, no weights, offset, flows, sum",
        "poisson, within, dyadic, no effects, no weights, no offset, flows, sum",
        "poisson, within, median, no effects, weights, no offset, flows, sum",
    ],
    (
        None,
        "One refit's bias correction is unbounded, as the fit warns, and rounding moves it",
    ): ["probit, corrected, exact, three-way, weights, offset, hubs, sum"],
    (
        "held_out_predictions_have_the_out_of_fold_loss",
        "A probability rounds to 1, and scikit-learn clips its loss",
    ): ["probit, all, dyadic, no effects, weights, offset, flows, interaction"],
    (
        "check_tests",
        "statsmodels loses a restriction between predictions of 1e12 and 1e16",
    ): ["poisson, corrected, nonrobust, three-way, weights, no offset, flows, square"],
}


def check_all(cell, calls):
    """Run each of `calls`, which is a law and its arguments. A known shortfall stops no other."""
    known = {law: reason for (law, reason), cells in KNOWN.items() if str(cell) in cells}
    reasons = []
    for law, *arguments in calls:
        try:
            law(*arguments)
        except AssertionError as error:
            if not (reason := known.get(law.__name__, known.get(None))):
                raise AssertionError(f"{law.__name__}: {error}") from error
            reasons.append(reason)
    if reasons:
        pytest.xfail(reasons[0])
