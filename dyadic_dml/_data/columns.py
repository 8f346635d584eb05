"""The design's columns, built within the limit on their size."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._design.assembled import Arrays, Assembled
from .._design.mixed import BYTES_PER_NONZERO, SparseColumns
from .._formula.columns import Recipe, assemble
from .._formula.nonzeros import sparse_columns
from .._formula.values import FactorValues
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
        """Refuse a design that has too many columns, or would take more than `max_gb`.

        Its size is that of `n_dense` dense columns and of the `n_nonzeros` entries of its sparse
        ones. Counts are capped at 1e100, because those of a huge interaction would overflow a
        float.
        """
        check_gigabytes(self.max_gb)
        size = (8 * n_rows * min(n_dense, 10**100) + BYTES_PER_NONZERO * n_nonzeros) / 1e9
        if size > self.max_gb:
            size = max(size, 8 * n_rows * min(n_columns, 10**100) / 1e9)
            raise DesignSizeError(
                f"{self.subject} would have {n_rows:,} rows and up to {n_columns:,} columns: "
                f"{size:,.3g} GB, over the limit of {self.max_gb:g} GB. {self.remedy}"
            )
        remedy = "Give fixed effects as absorb=, or use fewer terms."
        check_limit("terms or columns", n_columns, remedy)


def build_columns(
    recipes: list[Recipe], values: FactorValues, keep: Array, candidates: Array, limit: MemoryLimit
) -> Arrays:
    """Build a column for each of the `recipes` from the factors' `values`, on the rows `keep`.

    `keep` has a flag for each row. The columns numbered in `candidates` are stored sparsely if they
    are nearly all zeros. The result also has each column's least and greatest value.
    """
    n_rows, rows = int(keep.sum()), None if keep.all() else np.flatnonzero(keep)
    check = partial(limit.check, n_rows, len(recipes))
    is_sparse, csc = sparse_columns(recipes, candidates, values, keep, check)
    dense, (low, high) = np.flatnonzero(~is_sparse).tolist(), np.zeros((2, len(recipes)))
    # The constant and the outcome are not counted, as they are not in a formula's size.
    check(len(dense) - 2, 0 if csc is None else csc.nnz)
    matrix, low[dense], high[dense] = assemble([recipes[c] for c in dense], values, rows, n_rows)
    if csc is None:
        return Arrays(matrix, None, (low, high))
    low[is_sparse], high[is_sparse] = csc.min(axis=0).toarray()[0], csc.max(axis=0).toarray()[0]
    return Arrays(matrix, SparseColumns.of(is_sparse, csc, limit.max_gb), (low, high))


def check_finite(matrix: Assembled, names: list[str], low: Array, high: Array) -> None:
    """Refuse a column that is infinite or over 1e100. `low` and `high` are the columns' ranges."""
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
