"""What the package refuses in the grid. A refusal that is not listed here fails the suite."""

from typing import NamedTuple

from dyadic_dml.exceptions import EstimationError, SpecificationError

DML, LINEAR = {"within", "all", "iid"}, {"ols", "iv"}
ABSORBING = {"two-way", "nodes and years", "pairs", "blocks", "three-way", "slopes"}
THIN = {"sparse", "components", "blocs", "entry and exit"}
UNPENALISED = {"mle", "corrected", "selection"}
STUDIES = {"staggered", "window"}
AVERAGES = "average effects", "effects by group", "average predictions", "effects at"
BINARY_THREE_WAY = {"model": {"logit", "probit"}, "effects": {"three-way"}}


class AllBut:
    def __init__(self, *values):
        self.values = values

    def __contains__(self, value):
        return value not in self.values


class Refusal(NamedTuple):
    """At a stage, in the cells whose options are among those in `where`."""

    stage: str
    error: type
    words: str
    where: dict

    def covers(self, cell):
        return all(getattr(cell, axis) in values for axis, values in self.where.items())

    def explains(self, error):
        return isinstance(error, self.error) and self.words in str(error)


def _never(words, stage="fit", error=SpecificationError, **where):
    return Refusal(stage, error, words, where)


#: Options that do not go together. Each of these cells must refuse.
BY_DESIGN = [
    _never("takes no absorb= or offset=", model={"ate"}, effects=ABSORBING),
    _never("takes no absorb= or offset=", model={"ate"}, offset={"offset"}),
    _never('has only method="dml"', model={"ate"}, method=UNPENALISED),
    _never("fit_staggered is for", method=STUDIES, model={"iv", "ate"}),
    _never("needs absorbed", method=STUDIES, effects=AllBut("pairs", "three-way")),
    _never("absorbed slopes", method={*STUDIES, "corrected"}, effects={"slopes"}),
    _never("do not say how to predict", "predict", NotImplementedError, method=STUDIES),
    _never("does not apply to method", method=AllBut(*DML), cov={"median"}),
    _never("does not apply to", method=DML, cov=AllBut("dyadic", "median")),
    _never("double-selection", model={"logit", "probit", "poisson"}, method=DML, effects=ABSORBING),
    _never("Linear models have no bias", method={"corrected"}, model=LINEAR),
    _never("given as absorb=", method={"corrected"}, effects={"no effects"}),
    _never("no such bias", method={"corrected"}, model={"poisson"}, effects={"two-way", "blocks"}),
    _never("no such bias", method={"corrected"}, model={"poisson"}, effects={"nodes and years"}),
    _never("known only for", method={"corrected"}, model={"poisson"}, effects={"pairs"}),
    _never("do not say how to predict", "predict", NotImplementedError, model={"ate"}),
    *(
        _never("no linear predictor", stage, **where)
        for stage in AVERAGES
        for where in ({"model": {"ate"}}, {"method": STUDIES})
    ),
    _never("no reset_test()", "reset", method=AllBut("mle")),
    _never("is endogenous", "reset", model={"iv"}),
    _never('is for fits with method="dml"', "nuisance predictions", method=AllBut(*DML)),
    _never("A contrast has one", "average predictions", method=DML, effects=ABSORBING),
    _never("is for dyadic_ols", "sensitivity", model=AllBut("ols", "ate")),
    _never("is for dyadic_ols", "sensitivity", method=AllBut(*DML)),
]
#: Data that hold no answer. These cells may refuse, and must then do so however they are asked.
BY_DATA = [
    # Three sets of effects predict a binary outcome, or a few counts, perfectly.
    *(
        _never(words, "fit", EstimationError, effects={"three-way"}, **where)
        for words in ("has no finite estimate", "predict every row perfectly")
        for where in (
            {"model": {"logit", "probit"}, "network": THIN | {"rare events"}},
            {"model": {"poisson"}, "network": {"rare events"}},
        )
    ),
    # Some of those effects rest on rows that are all fitted almost perfectly.
    *(
        _never("larger than its", stage, EstimationError, method={"corrected"}, **BINARY_THREE_WAY)
        for stage in AVERAGES
    ),
    # The window's first period is lost with a cohort whose outcome does not vary in it.
    *(
        _never("seen throughout", "fit", EstimationError, method={"window"}, **where)
        for where in ({"network": {"rare events"}}, BINARY_THREE_WAY)
    ),
    # Rare or binary outcomes do not vary within the few pairs of a cohort.
    *(
        _never(words, "fit", EstimationError, method=STUDIES, **where)
        for words in ("has a comparison", "has no finite estimate")
        for where in ({"network": {"rare events"}}, BINARY_THREE_WAY)
    ),
]


def required(cell, stage):
    return [one for one in BY_DESIGN if one.stage == stage and one.covers(cell)]


def check(cell, answer):
    for stage, found in answer.items():
        if isinstance(found, Exception):
            allowed = [one for one in BY_DATA if one.stage == stage and one.covers(cell)]
            listed = required(cell, stage) or allowed
            assert any(one.explains(found) for one in listed), f"{stage} is refused: {found!r}"
        else:
            assert not required(cell, stage), f"{stage} is no longer refused"
