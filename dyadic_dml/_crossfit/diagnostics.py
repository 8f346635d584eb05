"""What the nuisance fits did, and what the user must be told of it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._design.design import Design, Rows
from .._learners.training import Column, Nuisance, RowFunction
from .._linalg import Array
from .._messages import plural, warn
from ..exceptions import ConvergenceWarning, EstimationError, SeparationWarning, SplitWarning


class Equation(NamedTuple):
    """A learnt nuisance: its key in the moment, its outcome's column if any, and its metric."""

    key: str
    column: int | None
    loss_name: str


@dataclass
class NuisanceDiagnostics:
    """Totals over nuisance fits, by equation."""

    n_fold_fits: int = 0
    #: How often each column was kept.
    kept: dict[str, Array] = field(default_factory=dict)
    #: The weighted sum of the out-of-fold loss, the sum of the weights, and a constant's loss.
    loss: dict[str, Array] = field(default_factory=dict)
    #: What the moment counts on the scored rows.
    counts: dict[str, Array] = field(default_factory=dict)
    equations: dict[str, Equation] = field(default_factory=dict)
    #: Counts by (alert, equation).
    alerts: Counter[tuple[str, str]] = field(default_factory=Counter)

    @classmethod
    def of(cls, nuisances: Mapping[str, RowFunction], rows: Rows) -> NuisanceDiagnostics:
        """Collect one fold fit's selections and alerts, and its losses on `rows`.

        An equation is named after its outcome's column, or else by its key in `nuisances`.
        """
        diagnostics, names = cls(n_fold_fits=1), rows.design.names
        for key, fit in nuisances.items():
            if isinstance(fit, Nuisance):
                column = fit.outcome.number if isinstance(fit.outcome, Column) else None
                name = key if column is None else names[column]
                diagnostics.loss[name] = fit.loss(rows)
                diagnostics.equations[name] = Equation(key, column, fit.family.loss_name)
                diagnostics.alerts.update((alert, name) for alert in fit.predictor.alerts)
                if (selected := fit.predictor.selected) is not None:
                    diagnostics.kept[name] = np.bincount(selected, minlength=len(names))
        return diagnostics

    def add(self, other: NuisanceDiagnostics) -> None:
        """Add the totals of other fits to these, in place."""
        self.n_fold_fits += other.n_fold_fits
        pairs = (self.kept, other.kept), (self.loss, other.loss), (self.counts, other.counts)
        for totals, additions in pairs:
            for name, values in additions.items():
                totals[name] = totals.get(name, 0) + values
        self.equations.update(other.equations)
        self.alerts.update(other.alerts)

    def mean_losses(self) -> dict[str, tuple[float, float]]:
        """Return the mean out-of-fold loss and a constant's, for each equation that was scored."""
        return {
            name: (float(loss / weight), float(constant_loss / weight))
            for name, (loss, weight, constant_loss) in self.loss.items()
            if weight > 0
        }


def report_fits(design: Design, diagnostics: NuisanceDiagnostics, n_splits: int) -> None:
    """Refuse a target that the controls predict perfectly, and warn of the fits' alerts."""
    for col in design.targets:
        loss = diagnostics.loss.get(design.names[col])
        if loss is not None and loss[0] <= 1e-12 * loss[1] * design.raw(np.array([col])).var():
            raise EstimationError(
                f"The controls predict the target {design.names[col]!r} perfectly, so its "
                "coefficient is not identified. Remove the controls that span it."
            )
    for (alert, equation), count in diagnostics.alerts.items():
        where = f"in {count:,} of {diagnostics.n_fold_fits:,} fits of the equation for {equation!r}"
        if alert == "unconverged":
            warn(
                f"The solver did not converge {where}. Look for extreme values and nearly "
                "collinear controls.",
                ConvergenceWarning,
            )
        elif alert == "no root":
            warn(
                f"In {count:,} of {plural(n_splits, 'split')} the paper's score for {equation!r} "
                "has no root near the folds' own estimates, or a nearly flat one, so its monotone "
                "form was solved. The controls explain much of this target, or few rows are "
                'scored: compare crossfit="all".',
                SplitWarning,
            )
        elif alert == "separated":
            warn(
                f"The outcome was predicted perfectly {where}, on all training rows or with a "
                "target's help. A small ridge term kept the fit finite, but the estimates may "
                "rest on very few rows. Look at `selected` for a control that restates the "
                "outcome, and for a target that is a rare dummy.",
                SeparationWarning,
            )
