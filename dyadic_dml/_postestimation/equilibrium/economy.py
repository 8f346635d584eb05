"""The structural gravity model in changes, and its solver.

Every matrix has exporters down and importers across. With b_ij the change in the linear predictor,
s_ij importer j's spending shares, Y output, D the deficit, e the trade elasticity, and w and P the
ratios of wages and prices to their old values, the equilibrium solves

    P_j^-e = sum_i s_ij exp(b_ij) w_i^-e
    E_j = Y_j w_j + D_j                      or, with multiplicative deficits, (Y_j + D_j) w_j
    Y_i w_i = sum_j s_ij exp(b_ij) (w_i / P_j)^-e E_j

and world output keeps its value. Multiplicative deficits need not sum to zero, so one common factor
then scales the sales on the right to world output.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._linalg import Array
from ..._messages import listing
from ...exceptions import EstimationError

#: What is reported for each country, in the order of `Economy.outcomes`.
OUTCOMES = ("welfare", "real_wage", "price_index", "exports", "imports")
#: Each country's receipts from abroad must equal its payments to this many parts in one.
_TOLERANCE = 1e-12
#: Newton's method doubles its digits in each step, so a run that needs more is not converging.
_MAX_NEWTON_STEPS = 20
#: The solver gives up where it cannot add even this share of the change to an equilibrium.
_SHORTEST_STAGE = 2.0**-10


@dataclass(frozen=True)
class Allocation:
    """Who buys what from whom, at some wages that need not clear the markets."""

    change: Array
    #: Each country's log wage, and then each trading bloc's slack (see `Economy._imbalances`).
    unknowns: Array
    wages: Array
    log_prices: Array
    spending: Array
    #: Each importer's shares of spending.
    shares: Array


class Economy:
    """The baseline `flows` among `countries`, in which every domestic flow is positive.

    Countries that no chain of flows joins have no terms of trade. So each *bloc* of joined
    countries is a world of its own, with its own output as the numeraire.
    """

    def __init__(
        self, flows: Array, countries: list[Any], elasticity: float, multiplicative: bool
    ) -> None:
        self._countries, self._elasticity = countries, elasticity
        self._multiplicative = multiplicative
        self._output, self._spending = flows.sum(axis=1), flows.sum(axis=0)
        self._exports, self._imports = _trade_with_others(flows)
        self._deficits = self._imports - self._exports
        with np.errstate(divide="ignore"):
            self._log_shares = np.log(flows / self._spending)
        self.n_blocs, bloc = connected_components(flows > 0, directed=False)
        self._in_bloc = 1.0 * (bloc[:, None] == np.arange(self.n_blocs))
        self.baseline = self._allocation(np.zeros(flows.shape), np.zeros(len(flows) + self.n_blocs))
        self._baseline_levels = self._levels(self.baseline)

    def solve(self, change: Array, start: Allocation, leeway: float = 0.0) -> Allocation:
        """Find the equilibrium for a `change` in the linear predictor, from the one in `start`.

        Where Newton's method cannot go the whole way at once, the change is made in stages. Each
        may leave the share `leeway` of the imbalance that it opened.
        """
        reached, done, stage = start, 0.0, 1.0
        while done < 1:
            share = min(done + stage, 1.0)
            partial_change = start.change + share * (change - start.change)
            solved = self._newton(partial_change, reached.unknowns, leeway)
            if solved is not None:
                reached, done, stage = solved, share, 2 * stage
            elif (stage := (share - done) / 2) < _SHORTEST_STAGE:
                raise EstimationError(self._why_unsolved(reached, done))
        return reached

    def flows(self, equilibrium: Allocation) -> Array:
        """Return an equilibrium's flows, scaled so that each country's sales are its output."""
        output = (self._output * equilibrium.wages) @ self._in_bloc
        scale = self._in_bloc @ (output / (equilibrium.spending @ self._in_bloc))
        return equilibrium.shares * (equilibrium.spending * scale)

    def outcomes(self, equilibrium: Allocation) -> Array:
        """Return the percent changes from the baseline, as `OUTCOMES` by countries.

        Exports or imports that were zero have no percent change, and get NaN.
        """
        with np.errstate(invalid="ignore"):
            return 100 * (self._levels(equilibrium) / self._baseline_levels - 1)

    def _levels(self, equilibrium: Allocation) -> Array:
        """Return the `OUTCOMES` of each country in levels, where old wages and prices are 1.

        Their ratios to the baseline's levels give the percent changes that are reported.
        """
        prices = np.exp(equilibrium.log_prices)
        real = equilibrium.spending / prices, equilibrium.wages / prices
        return np.array([*real, prices, *_trade_with_others(self.flows(equilibrium))])

    def _allocation(self, change: Array, unknowns: Array) -> Allocation:
        """Compute prices, spending and its shares at the log wages that lead `unknowns`.

        `change` is the shock to the log flows, exporters by importers. Newton's method tries such
        allocations until the markets clear.
        """
        log_wages = unknowns[: len(change)]
        log_demand = self._log_shares + change - self._elasticity * log_wages[:, None]
        largest = log_demand.max(axis=0)  # Taken out first, so that no exponential overflows.
        demand, wages = np.exp(log_demand - largest), np.exp(log_wages)
        total = demand.sum(axis=0)
        log_prices = -(np.log(total) + largest) / self._elasticity
        spending = self._spending + self._spending_that_grows() * np.expm1(log_wages)
        return Allocation(change, unknowns, wages, log_prices, spending, demand / total)

    def _spending_that_grows(self) -> Array:
        """Return the part of each country's baseline spending that moves with its wage.

        That is all of it with multiplicative deficits, and its output if deficits are fixed in
        value.
        """
        return self._spending if self._multiplicative else self._output

    def _newton(self, change: Array, unknowns: Array, leeway: float) -> Allocation | None:
        """Clear the markets by Newton's method from `unknowns`; None if a step does not help.

        `change` is the shock to the log flows, and `unknowns` has the log wages and then each
        bloc's slack. A positive `leeway` accepts imbalances of that share of the first ones.
        """
        previous, tolerance = np.inf, _TOLERANCE
        with np.errstate(all="ignore"):  # A wild step gives NaN, which fails the test below.
            for _ in range(_MAX_NEWTON_STEPS):
                allocation = self._allocation(change, unknowns)
                imbalances, jacobian = self._imbalances(allocation)
                worst = np.abs(imbalances).max()
                if not (worst < previous and allocation.spending.min() > 0):
                    return None
                if worst < tolerance:
                    return allocation
                tolerance = max(tolerance, leeway * worst)
                try:
                    unknowns, previous = unknowns - np.linalg.solve(jacobian, imbalances), worst
                except np.linalg.LinAlgError:
                    return None
        return None

    def _imbalances(self, at: Allocation) -> tuple[Array, Array]:
        """Return the equations that are zero in equilibrium, and their Jacobian in the unknowns.

        A market clears when exports plus the deficit equal imports. Each country's equation is the
        log of its receipts from abroad over its payments, which stays well scaled for a tiny
        country and near autarky, where sales over output would be 1 at any wage. Each bloc adds the
        log change in its output, and so one more unknown: its slack. With multiplicative deficits
        that is 1 less the reciprocal of the factor on sales. With additive ones it is added to the
        countries' equations, and Walras' law makes it zero.
        """
        n, elasticity = len(at.wages), self._elasticity
        output, slack = self._output * at.wages, self._in_bloc @ at.unknowns[n:]
        domestic, foreign = at.shares.diagonal() * at.spending, at.shares.copy()
        np.fill_diagonal(foreign, 0)
        exports, openness = foreign @ at.spending, foreign.sum(axis=0)
        # The two parts of a multiplicative deficit may nearly cancel, so they are never added.
        deficits = self._deficits[None]
        if self._multiplicative:
            deficits = np.array([self._deficits * at.wages, slack * output])
        # A country that trades with nobody gets 1 on both sides, in place of 0 over 0.
        alone = self._output * (self._exports + self._imports == 0)
        receipts = exports + np.maximum(deficits, 0).sum(axis=0) + alone
        payments = openness * at.spending + np.maximum(-deficits, 0).sum(axis=0) + alone
        gaps = np.log(receipts / payments)

        # Entry (i, k) of each slope is the derivative of country i's total in k's log wage.
        spending_slope = self._spending_that_grows() * at.wages
        export_slopes = (foreign * (elasticity * at.spending)) @ at.shares.T
        export_slopes += foreign * spending_slope - np.diag(elasticity * exports)
        import_slopes = np.diag(openness * (elasticity * domestic + spending_slope))
        import_slopes -= elasticity * domestic[:, None] * foreign.T
        jacobian = np.zeros((n + self.n_blocs, n + self.n_blocs))
        jacobian[:n, :n] = export_slopes / receipts[:, None] - import_slopes / payments[:, None]
        if self._multiplicative:
            side_with_deficit = np.where(deficits > 0, receipts, payments)
            jacobian[:n, :n] += np.diag((deficits / side_with_deficit).sum(axis=0))
            jacobian[:n, n:] = self._in_bloc * (output / side_with_deficit[1])[:, None]
        else:
            gaps, jacobian[:n, n:] = gaps + slack, self._in_bloc
        bloc_output = output @ self._in_bloc
        jacobian[n:, :n] = (self._in_bloc * output[:, None] / bloc_output).T
        return np.append(gaps, np.log(bloc_output / (self._output @ self._in_bloc))), jacobian

    def _why_unsolved(self, last: Allocation, share: float) -> str:
        """Explain a failure, from the `last` equilibrium, which had this `share` of the change."""
        stopped = f"No equilibrium was found beyond {share:.1%} of the change."
        if self._multiplicative:
            return (
                f"{stopped} Near autarky, trade may be too small to carry the deficits at any "
                "wages. Try a smaller change, and check its units."
            )
        spending_to_output = last.spending / (self._output * last.wages)
        weakest = int((last.spending / self._spending).argmin())
        return (
            f"{stopped} There {listing([self._countries[weakest]])} spends "
            f"{spending_to_output[weakest]:.1%} of its output: a surplus that is fixed in value "
            'turns spending negative if the wage falls far enough. Use deficits="multiplicative", '
            "or a smaller change."
        )


def _trade_with_others(flows: Array) -> tuple[Array, Array]:
    """Return each country's exports and imports, which leave out its domestic flow."""
    international = flows * ~np.eye(len(flows), dtype=bool)
    return international.sum(axis=1), international.sum(axis=0)
