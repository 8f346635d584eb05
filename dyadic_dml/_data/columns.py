"""The design's columns, built within the limit on their size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._design.assembled import Arrays, Assembled
from .._design.mixed import BYTES_PER_NONZERO, SparseColumns
from .._formula.columns import Recipe, assemble
from .._formula.nonzeros import sparse_columns
from .._formula.parse import Factor
from .._formula.values import Values
from .._limits import check_gigabytes, check_limit
from .._linalg import Array
from .._messages import plural
from ..exceptions import DataError, DesignSizeError


@dataclass(frozen=True)
class MemoryLimit:
    """The limit on a design's size, and the wording of the error when it is exceeded."""

    max_gb: float
    subject: str = "The design"
    remedy: str = (
        "Give fixed effects as absorb=, use fewer terms, or raise max_gb= if this machine has half "
        "as much memory again."
    )

    def check(self, n_rows: int, n_columns: int, n_dense: int, n_nonzeros: int = 0) -> None:
        """Refuse a design whose dense columns and sparse non-zeros so far exceed the limit."""
        check_gigabytes(self.max_gb)
        size = (8 * n_rows * min(n_dense, 10**100) + BYTES_PER_NONZERO * n_nonzeros) / 1e9
        if size > self.max_gb:
            whole = 8 * n_rows * min(n_columns, 10**100) / 1e9
            raise DesignSizeError(
                f"{self.subject} would have {n_rows:,} rows and up to {n_columns:,} columns: "
                f"{max(size, whole):,.3g} GB, over the limit of {self.max_gb:g} GB. {self.remedy}"
            )
        remedy = "Give fixed effects as absorb=, or use fewer terms."
        check_limit("terms or columns", n_columns, remedy)


def build_columns(
    recipes: Sequence[Recipe],
    values: Mapping[Factor, Values],
    keep: Array,
    candidates: Array,
    memory_limit: MemoryLimit,
) -> Arrays:
    """The columns on the rows `keep`. The `candidates` may be sparse."""
    n_rows, kept = int(keep.sum()), None if keep.all() else np.flatnonzero(keep)
    check = partial(memory_limit.check, n_rows, len(recipes))
    flags, rest = sparse_columns(recipes, candidates, values, keep, check)
    dense, (low, high) = np.flatnonzero(~flags).tolist(), np.zeros((2, len(recipes)))
    # As the formula counts them: without the constant and the outcome.
    check(len(dense) - 2, 0 if rest is None else rest.nnz)
    matrix, low[dense], high[dense] = assemble([recipes[c] for c in dense], values, kept, n_rows)
    if rest is None:
        return Arrays(matrix, None, (low, high))
    low[flags], high[flags] = (end(axis=0).toarray()[0] for end in (rest.min, rest.max))
    return Arrays(matrix, SparseColumns.of(flags, rest, memory_limit.max_gb), (low, high))


def check_finite(matrix: Assembled, names: list[str], low: Array, high: Array) -> None:
    for col in np.flatnonzero(~(np.isfinite(low) & np.isfinite(high))).tolist():
        count = np.count_nonzero(~np.isfinite(matrix.column(col)))
        raise DataError(
            f"{names[col]!r} is infinite in {plural(count, 'row')}, often from the log of 0. Drop "
            "those rows with subset=, or transform the variable another way. For trade flows "
            "with zeros, use dyadic_poisson on the levels."
        )
    for col in np.flatnonzero(np.maximum(high, -low) > 1e100).tolist():
        raise DataError(
            f"{names[col]!r} reaches {max(high[col], -low[col]):.3g}, which may be a code for "
            "missing values. Replace it with NaN, or rescale the column."
        )
