"""What the parameters of some results are, if they are not a regression's coefficients."""

from typing import NamedTuple


class Estimand(NamedTuple):
    """How summaries and tables speak of one kind of parameter."""

    #: The first note of a summary.
    note: str
    #: What follows the estimator's name in a summary's title, and in a table.
    title: str = "Results"
    suffix: str = ""
    #: The values' scale, if it is not the linear predictor's. Only "log" can be exponentiated.
    scale: str | None = None


#: By `Estimate.estimand`, which is None for coefficients.
ESTIMANDS = {
    None: Estimand(""),
    "average effects": Estimand(
        "These are mean effects on the outcome's mean, in its own units.",
        "Average Effects",
        " effects",
        scale="outcome's own",
    ),
    "average predictions": Estimand(
        "These are means of the predicted outcome over the rows.",
        "Average Predictions",
        " predictions",
        scale="outcome's own",
    ),
    "elasticities": Estimand(
        "These are mean elasticities; for a discrete change, mean log ratios.",
        "Elasticities",
        " elasticities",
        scale="log",
    ),
    "ate": Estimand("The estimand is the treatment's mean effect on all pairs."),
    "att": Estimand("The estimand is the treatment's mean effect on the treated pairs."),
    "staggered": Estimand(
        "The treatment's row is the treated rows' mean effect by cohort and period.",
        "Event Study",
        " ETWFE",
    ),
    "by event": Estimand(
        "These are means of the effects by cohort and period, by time since treatment.",
        "Effects by Time Since Treatment",
        " ETWFE",
    ),
    "by cohort": Estimand(
        "These are each cohort's mean effect over its treated periods.",
        "Effects by Cohort",
        " ETWFE",
    ),
    "by time": Estimand(
        "These are each period's mean effect over its treated cohorts.",
        "Effects by Period",
        " ETWFE",
    ),
    "linear combinations": Estimand(
        "These are linear combinations of a fit's parameters.", "Combinations", " combinations"
    ),
    "combinations": Estimand(
        "These are functions of a fit's parameters, with standard errors by the delta method.",
        "Combinations",
        " combinations",
        scale="combinations' own",
    ),
    "counterfactual combinations": Estimand(
        "These are functions of a counterfactual's percent changes. The trade elasticity and the "
        "baseline flows are taken as known.",
        "Counterfactual: Combinations",
        " combinations",
        scale="combinations' own",
    ),
} | {
    name: Estimand(
        f"These are percent changes in each country's {name} in general equilibrium. The trade "
        "elasticity and the baseline flows are taken as known.",
        f"Counterfactual: {name.title()}",
        f" {name}",
        scale="percent",
    )
    for name in ("welfare", "real wage", "price index", "exports", "imports")
}
