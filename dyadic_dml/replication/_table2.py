"""The paper's Table 2: the determinants of free trade agreements."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import pandas as pd

from .._inference.covariances import COVARIANCES
from .._messages import check_count, plural
from .._models.models import DyadicLogit
from .._parallel import series_of_fits
from .._results.fitted import fitted_of
from .._tables import RegressionTable, regression_table
from ._fta_data import FTAData, load_fta
from ._published import TABLE_2, TABLE_2_DIMENSION, TABLE_2_SAMPLE

_NAMES = ("(I)", "(II)", "(III)", "(IV)", "(V)", "(VI)", "(VII)", "(VIII)")
_GROUPS = ("Logit", "Full logit", *["Conventional ML"] * 2, *["Dyadic ML"] * 2)
_CROSS_FITS = (("iid", 5), ("iid", 10), ("within", 5), ("within", 10), ("all", 5))
_LABELS = {
    "dist": "(A) Distance",
    "size": "(B) Size",
    "similarity": "(C) Similarity",
    "endowment": "(D) Factor endowments",
}


@dataclass(frozen=True)
class FTATable:
    """Table 2, with its parts as attributes.

    Parameters
    ----------
    table : RegressionTable
        Ours, with the published figures under each row (the true ones, for generated data).
    results : dict
        Each column's results, under "(I)", "(II)", ...
    data : FTAData
    """

    table: RegressionTable
    results: dict[str, Any]
    data: FTAData

    def __repr__(self) -> str:
        return self.table.as_text()

    def _repr_html_(self) -> str:
        """Give a notebook Table 2 as HTML."""
        return self.table.as_html()


def fta_table(
    data: FTAData | None = None,
    *,
    n_rep: int = 50,
    all_pairs: bool = False,
    double_selection: bool = False,
    rng: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> FTATable:
    """Fit the six columns of the paper's Table 2.

    As in the paper, columns (I) to (IV) ignore the dependence between pairs.

    Parameters
    ----------
    data : FTAData, optional
        From :func:`load_fta`. By default a generated world.
    n_rep : int
        Repeated splits for each DML column.
    all_pairs : bool
        Add a column (VII) for ``crossfit="all"``, which is not in the paper.
    double_selection : bool
        Add a last column for ``method="double-selection"``, which is not in it either.
    rng, n_jobs, progress
        As in ``fit``.

    Returns
    -------
    FTATable
        The table, each column's results, and the data.
    """
    check_count("n_rep", n_rep, 1)
    data = load_fta() if data is None else data
    formula = "fta ~ " + " + ".join(data.targets)
    plain = DyadicLogit.from_formula(formula, data.frame, always=data.always)
    rich = DyadicLogit.from_formula(formula, data.frame, always=data.always, controls=data.controls)
    runs: dict[str, Any] = {"n_rep": n_rep, "rng": rng, "n_jobs": n_jobs, "progress": progress}
    fits = [model.fit(method="mle", cov_type="nonrobust") for model in (plain, rich)]
    columns = _CROSS_FITS[: 4 + all_pairs]
    with series_of_fits(len(columns)):
        fits += [rich.fit(crossfit=s, n_folds=k, **runs) for s, k in columns]
    if double_selection:
        fits.append(rich.fit(method="double-selection"))
    return FTATable(_table(data, fits), dict(zip(_NAMES, fits, strict=False)), data)


def _column(data: FTAData, fit: Any, place: int) -> SimpleNamespace:
    """Make one column of Table 2: each target's estimate, and under it the published one.

    `place` is the column's position. Synthetic data, and columns that the paper lacks, have no
    published rows. The result has the ``params`` and ``bse`` that `regression_table` reads.
    """
    rows = {}
    for target in data.targets:
        rows[_LABELS[target]] = fit.params[target], fit.bse[target]
        if not data.synthetic and place < len(TABLE_2_SAMPLE):
            estimates, errors = TABLE_2[target]
            rows[f"{_LABELS[target][:3]} as published"] = estimates[place], errors[place]
    frame = pd.DataFrame.from_dict(rows, orient="index")
    return SimpleNamespace(params=frame[0], bse=frame[1])


def _table(data: FTAData, fits: list[Any]) -> RegressionTable:
    """Lay out Table 2 from each column's results, `fits`, with the paper's heads and footer.

    The effective sample size is the number of countries where errors are dyadic, and else of pairs.
    """
    blank = [""] * (len(fits) - len(TABLE_2_SAMPLE))
    n_plain = len(data.targets) + len(data.always)
    sizes = [fit.n_nodes if COVARIANCES[fit.cov_type].by_node else fit.nobs for fit in fits]
    extensions = ["All pairs" if fit.n_folds else "Selection" for fit in fits[len(_GROUPS) :]]
    footer: dict[str, list[Any]] = {
        "Effective sample size": sizes,
        "Published sample size": [*TABLE_2_SAMPLE, *blank],
        "Dimension of (D, X)": [n_plain] + [n_plain + len(data.controls)] * (len(fits) - 1),
        "Published dimension": [*TABLE_2_DIMENSION, *blank],
        "Number K of folds": [f.n_folds or "N/A" for f in fits],
    }
    return regression_table(
        [_column(data, fit, place) for place, fit in enumerate(fits)],
        names=_NAMES[: len(fits)],
        groups=[*_GROUPS, *extensions],
        stars=False,
        extra_rows={k: v for k, v in footer.items() if not (data.synthetic and "Published" in k)},
        notes=_notes(data, fits),
        caption="Determinants of free trade agreements" + " (SYNTHETIC DATA)" * data.synthetic,
        label="tab:fta",
    )


def _notes(data: FTAData, fits: list[Any]) -> list[str]:
    """Write the notes under Table 2, from the data and each column's results, `fits`.

    They give the number of splits, the columns that are not in the paper, the truth for synthetic
    data, the pairs dropped for separation, and the splits whose score had no clear root.
    """
    notes = [
        f"DML columns are medians over {plural(fits[2].n_rep, 'split')}. Columns (I) to (IV) "
        "ignore the dependence between pairs that share a country."
    ]
    for name, fit in list(zip(_NAMES, fits, strict=False))[len(_GROUPS) :]:
        what = "scores every pair" if fit.n_folds else "is double selection, with jackknife errors"
        notes.append(f"Column {name} {what}. It is an extension, not in the paper.")
    if data.truth is not None:
        truth = ", ".join(f"{_LABELS[name][:3]} {data.truth[name]:g}" for name in data.targets)
        notes.append(
            f"These data are synthetic, not the paper's. The true coefficients are {truth}."
        )
    for name, fit in zip(_NAMES, fits, strict=False):
        if n_dropped := fit.dropped.get("predicted perfectly"):
            notes.append(
                f"Column {name} leaves out {plural(n_dropped, 'perfectly predicted pair')} and "
                f"{plural(len(fit.omitted), 'collinear or separating column')}."
            )
    for target in data.targets:
        counts = []
        for name, fitted in zip(_NAMES, map(fitted_of, fits), strict=False):
            splits = fitted.estimate.splits if fitted else None
            if splits and splits.no_root.get(target):
                counts.append(f"{splits.no_root[target]} in {name}")
        if counts:
            notes.append(
                f"Row {_LABELS[target][:3]}: splits where the paper's score has no clear root, "
                f"and its monotone form is solved: {', '.join(counts)}."
            )
    return notes
