"""The grid of options, and how a cell becomes a question and an answer.

To add a model or an option, add a line to its axis. If the package refuses it somewhere, add that
to `refusals`.
"""

import itertools
import warnings
from collections import namedtuple
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from networks import SHAPES, network

import dyadic_dml
from dyadic_dml.exceptions import ConvergenceWarning, DyadicError

#: By name: the function, the outcome, and keywords in place of the usual ones.
MODELS = {
    "logit": (dyadic_dml.dyadic_logit, "link", {}),
    "probit": (dyadic_dml.dyadic_probit, "link", {}),
    "poisson": (dyadic_dml.dyadic_poisson, "flow", {}),
    "ols": (dyadic_dml.dyadic_ols, "amount", {}),
    "iv": (dyadic_dml.dyadic_iv, "amount", {}),
    "ate": (dyadic_dml.dyadic_ate, "amount", {"targets": "b", "controls": "d + x2 + x3 + x4 + x5"}),
}
METHODS = {
    "mle": {"method": "mle"},
    "corrected": {"method": "mle", "bias_correction": True},
    "selection": {"method": "double-selection"},
    "within": {"method": "dml", "crossfit": "within"},
    "all": {"method": "dml", "crossfit": "all"},
    "iid": {"method": "dml", "crossfit": "iid"},
    "staggered": {"method": "staggered", "comparison": "never"},
    "window": {"method": "staggered", "window": (-1, 0), "balanced": True, "anticipation": 1},
}
COVARIANCES = {
    name: {"cov_type": name}
    for name in ("dyadic", "jackknife", "pair", "node", "HC0", "nonrobust", "median")
} | {
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": ["low", "high"]}},
    "years": {"cov_type": "cluster", "cov_kwds": {"groups": ["node(i, j)", "t^half"]}},
    "exact": {"cov_type": "jackknife", "cov_kwds": {"exact": True}},
}
#: By name: the terms, and the same for pairs that have no direction.
EFFECTS = {
    "no effects": (None, None),
    "two-way": ("i + j", "node(i, j)"),
    "nodes and years": ("node(i, j) + t", "node(i, j) + t"),
    "pairs": ("pair(i, j)", "pair(i, j)"),
    "blocks": ("i:half + j:half + t:half", "node(i, j):half + t:half"),
    "three-way": ("i:t + j:t + i:j", "node(i, j):t + pair(i, j)"),
    "slopes": ("i[year] + j", "node(i, j)[year]"),
}
#: The sample covers the other pairs of options without these, whose cells it runs as slow tests.
SLOW_EFFECTS = {"slopes"}
WEIGHTS = {"no weights": {}, "weights": {"weights": "w"}}
OFFSETS = {"no offset": {}, "offset": {"offset": "o"}}
#: By name: the targets, their instruments, and the mean of d. At 9 it is in raw units, as the log
#: of a distance in kilometres is.
TERMS = {
    "sum": ("d + b", "z1 + z2 + b", 0),
    "interaction": ("d * b", "(z1 + z2) * b", 9),
    "square": ("d + I(d ** 2) + b", "z1 * z2 + I(z1 ** 2) + b", 9),
}


def coefficients(fit):
    wanted = ("d", "b", "s", "I(d ** 2)")
    kept = [name for name in fit.params.index if name.split("[")[0].split(":")[0] in wanted]
    return {"params": fit.params[kept], "bse": fit.bse[kept]}


def _predictions(fit, data):
    """On the rows used, and for all rows as if they were new."""
    label = data["row"].rename(None)
    used = fit.predict(which="linear")
    new = fit.predict(data, which="linear")
    used = used.compute() if hasattr(used, "compute") else used
    return {
        k: v.groupby(label[v.index].to_numpy()).mean() for k, v in (("used", used), ("new", new))
    }


def points(data):
    """Two values of d that follow it through any change of units: its quartiles."""
    return data["d"].drop_duplicates().quantile([0.25, 0.75]).tolist()


def _on_grid(results):
    """The estimates by position, since their names hold the values."""
    return {k: getattr(results, k).reset_index(drop=True) for k in ("params", "bse")}


def _average_predictions(fit, data):
    return _on_grid(fit.average_predictions({"d": points(data)}, by=data["half"]))


def _effects_at(fit, data):
    return _on_grid(fit.average_effects("d", at={"d": points(data), "b": "yes"}))


def _sensitivity(fit, data):
    found = fit.sensitivity()
    return {"params": found.bounds()["upper"], "bse": found.bse}


def _event_study(fit, data):
    if fit.estimator.endswith("ETWFE"):
        parts = {name: getattr(fit, name) for name in ("by_event", "by_cohort", "by_time")}
        return {
            k: pd.concat({n: getattr(v, k) for n, v in parts.items()}) for k in ("params", "bse")
        }
    return {}


#: What is computed from a fit and its data.
AFTERWARDS = {
    "predict": _predictions,
    "average effects": lambda fit, data: coefficients(fit.average_effects()),
    "effects by group": lambda fit, data: coefficients(fit.average_effects("d", by=data["half"])),
    "sensitivity": _sensitivity,
    "event study": _event_study,
}
#: More of those, which cost as much again. Only the whole grid and a few cells compute them.
AT_VALUES = {"average predictions": _average_predictions, "effects at": _effects_at}
OPTIONS = {
    "model": MODELS,
    "method": METHODS,
    "cov": COVARIANCES,
    "effects": EFFECTS,
    "weights": WEIGHTS,
    "offset": OFFSETS,
}
AXES = OPTIONS | {"network": SHAPES, "terms": TERMS}


class Cell(namedtuple("Cell", AXES, defaults=["sum"])):
    def __str__(self):
        return ", ".join(self)

    @property
    def is_dml(self):
        return METHODS[self.method]["method"] == "dml"

    @property
    def counts_rows(self):
        """Whether its standard errors depend on the number of rows."""
        return self.cov in ("nonrobust", "HC0", "cluster", "years") or self.method == "iid"


@dataclass(frozen=True)
class Question:
    """A cell, with what a law may change. `folds` has each node's label in the original data."""

    cell: Cell
    data: pd.DataFrame
    keywords: dict
    options: dict
    labels: dict = field(default_factory=dict)

    @classmethod
    def of(cls, cell):
        (targets, instruments, mean), data = TERMS[cell.terms], network(cell.network)
        keywords = {"targets": targets, "always": "x1", "controls": "x2 + x3 + x4 + x5"}
        keywords |= {"instruments": instruments} if cell.model == "iv" else {}
        keywords |= {"nodes": ("i", "j"), "self_pairs": "keep", "absorb": EFFECTS[cell.effects][0]}
        keywords |= MODELS[cell.model][2] | WEIGHTS[cell.weights] | OFFSETS[cell.offset]
        if METHODS[cell.method]["method"] == "staggered":
            absorb = keywords["absorb"] and f"{keywords['absorb']} + t"
            keywords |= (
                {
                    "targets": f"{targets.removesuffix(' + b')} + s",
                    "controls": None,
                    "absorb": absorb,
                }
                if cell.model != "ate"
                else {}
            )
        data = data.assign(d=data["d"] + mean)
        return cls(cell, data, keywords, METHODS[cell.method] | COVARIANCES[cell.cov])

    def on(self, data, **keywords):
        return replace(self, data=data, keywords=self.keywords | keywords)

    def model(self, data=None):
        (entry, outcome, _), keywords = MODELS[self.cell.model], dict(self.keywords)
        formula = f"{outcome} ~ {keywords.pop('targets')}"
        return entry(formula, self.data if data is None else data, **keywords)

    def fit(self, model=None, **options):
        if (own := dict(self.options)).pop("method") == "staggered":
            return (model or self.model()).fit_staggered("s", "t", **own)
        folds = {"folds": [self._folds(split) for split in range(2)]} if self.cell.is_dml else {}
        return (model or self.model()).fit(**self.options, **folds, **options)

    def _folds(self, split):
        """Three folds that follow the nodes and the rows, whatever a law does to them."""
        whole, rng = network(self.cell.network), np.random.default_rng(split)
        if self.cell.method == "iid":
            return (rng.permutation(len(whole)) % 3)[self.data["row"]]
        nodes = np.unique(whole[["i", "j"]])
        folds = np.concatenate([rng.permutation(3) for _ in nodes[::3]])
        return {self.labels.get(node, node): fold for node, fold in zip(nodes, folds, strict=False)}

    def answer(self, fit=None):
        """By stage ("fit", then `AFTERWARDS`): labelled numbers, or the error that refuses it.

        `fit` is another way to fit.
        """
        results = attempt(fit or self.fit)
        if isinstance(results, Exception):
            return {"fit": results}
        sizes = {"nobs": results.nobs, "df_resid": results.df_resid, "nodes": results.n_nodes}
        sizes |= {"deviance": getattr(results, "deviance", 1)}
        sizes |= {"unexplained": 1 - getattr(results, "rsquared_adj", 0)}
        shares = pd.Series({name: getattr(results, name, 0) for name in ("prsquared", "rsquared")})
        out = {"fit": coefficients(results) | {"sizes": pd.Series(sizes), "explained": shares}}
        return out | {name: attempt(run, results, self.data) for name, run in AFTERWARDS.items()}


def attempt(function, *arguments):
    """The result, or the named error. A solver that stops short counts as one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", ConvergenceWarning)
        warnings.filterwarnings("error", category=RuntimeWarning, module="dyadic_dml")
        try:
            return function(*arguments)
        except (DyadicError, NotImplementedError, ConvergenceWarning) as error:
            return error


def whole_grid():
    """Every combination of options, on the networks and terms in turn; and the default fits.

    The turn moves on with each option, so that no option keeps to some of the networks or terms.
    """
    shapes, terms, cells = list(SHAPES), list(TERMS), []
    for chosen in itertools.product(*(enumerate(axis) for axis in OPTIONS.values())):
        turn = sum(
            place * step for (place, _), step in zip(chosen, (3, 7, 1, 9, 5, 2), strict=True)
        )
        spelling = terms[sum(place for place, _ in chosen) % len(terms)]
        cells.append(Cell(*(name for _, name in chosen), shapes[turn % len(shapes)], spelling))
    for model, method, effects, shape in itertools.product(MODELS, METHODS, EFFECTS, SHAPES):
        cov = "dyadic" if METHODS[method]["method"] == "dml" else "jackknife"
        cells.append(Cell(model, method, cov, effects, "no weights", "no offset", shape))
    return list(dict.fromkeys(cells))


def pairs_of(cell):
    return set(itertools.combinations(zip(AXES, cell, strict=True), 2))


def covering_sample(is_refused):
    """Cells of the grid that hold every pair of options: in a cell that is fitted, if any is."""
    grid, sample, seen = whole_grid(), [], set()
    for slow, refused in itertools.product((False, True), repeat=2):
        cells = [cell for cell in grid if (cell.effects in SLOW_EFFECTS) == slow]
        cells = [cells[k] for k in np.random.default_rng(0).permutation(len(cells))]
        left = {cell: pairs_of(cell) - seen for cell in cells if is_refused(cell) == refused}
        while left := {cell: new - seen for cell, new in left.items() if not new <= seen}:
            sample.append(max(left, key=lambda cell: len(left[cell])))
            seen |= left[sample[-1]]
    return sample
