"""Fitting a model again without a node.

An estimator offers that as a `Refitter`. The default jackknife asks it for the few nodes that
`refit_rule` picks. The exact jackknife, and anything derived from a fit, ask through a `NodeLoop`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from .._linalg import Array
from .._parallel import count_workers, one_thread, progress_bar, run_tasks, warn_once
from ..exceptions import EstimationError
from .jackknife import LeaveOut

Result = TypeVar("Result")
#: Each worker gets the fit about this many times, with a run of nodes. More runs move the progress
#: bar more often, and fewer send less data.
_RUNS_PER_WORKER = 4


class Refit(NamedTuple):
    """A model fitted without one node."""

    #: The design's columns that are still identified, and how far their coefficients moved. A
    #: column that is not among them keeps its coefficient in the linear predictor.
    cols: Array
    moves: Array
    #: Computes the numbers of the design's rows that were used, and their linear predictor.
    fitted: Callable[[], tuple[Array, Array]]


class Refitter(ABC):
    """A fit in the design's columns `cols`, which can be made again without any node."""

    cols: Array

    @abstractmethod
    def without(self, node: int) -> Refit:
        """Fit again without the node's rows, starting from this fit.

        This raises `EstimationError` if the other rows are too few, or are all separated.
        """

    def change_without(self, node: int) -> Array:
        """Return the coefficients less those without the node, with NaN where there are none."""
        changes = np.full(self.cols.max() + 1, np.nan)
        try:
            refit = self.without(node)
        except EstimationError:
            return changes[self.cols]
        changes[refit.cols] = -refit.moves
        return changes[self.cols]


@dataclass(frozen=True)
class NodeLoop:
    """Runs a computation for every node, with the `n_jobs` and `progress` of ``fit``."""

    n_jobs: int | None = None
    progress: bool | None = None

    def map(self, function: Callable[[int], Result], n_nodes: int) -> list[Result]:
        """Return ``function(node)`` for each node. A warning that several give is raised once."""
        run_length = -(-n_nodes // (_RUNS_PER_WORKER * count_workers(self.n_jobs)))
        results, bar = [], progress_bar(n_nodes, self.progress, "Jackknife", "node")
        with warn_once(), one_thread(), bar:
            for result in run_tasks(
                lambda call, node: call(node), function, range(n_nodes), self.n_jobs, run_length
            ):
                results.append(result)
                bar.update()
        return results


def exact_jackknife(changes: list[Array], steps_of: Callable[[Array], LeaveOut]) -> LeaveOut:
    """Make the jackknife's record from each node's `changes` in a refit, which are NaN if lost.

    If columns are collinear without a node, a refit drops the last of them, and gives the others
    arbitrary coefficients. So `steps_of` is asked for the Newton steps of such nodes, which show
    all the columns involved. Those count as unidentified, and keep the step as their change.
    """
    result = LeaveOut.of_changes(np.array(changes))
    if len(nodes := np.flatnonzero(result.unidentified.any(axis=1))):
        steps = steps_of(nodes)
        result.unidentified[nodes] |= steps.unidentified
        lost = result.unidentified[nodes]
        result.changes[nodes] = np.where(lost, steps.changes, result.changes[nodes])
    return result
