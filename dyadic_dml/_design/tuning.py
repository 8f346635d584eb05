"""Every size at which the code changes its path. `make bench ARGS=paths` measures each."""

from collections.abc import Iterator

#: Numbers per chunk: 1 MiB, which stays in the processor's cache.
CHUNK = 2**17
#: A whole Gram matrix of this width costs about what one lasso's passes for single columns do.
WHOLE_GRAM = 80
#: A design of up to this many numbers is also held by columns.
SMALL = 2**23
#: Up to this many columns are read one by one, or multiplied in the same pass as node sums.
FEW_COLUMNS = 3
#: Numbers in each store of copied columns or shared Gram matrices, or a sixteenth of the design.
SPARE = 2**23
#: A candidate control is stored sparsely if at most this share of it is not zero. So is
#: any such column in a small design's copy by columns.
SPARSE_SHARE = 0.05
#: Candidates stay dense unless all those columns would take this many numbers.
SPARSE_FROM = 2**23
#: Up to this many rows times levels squared, the jackknife factorises the effects' Hessian.
DIRECT_DOWNDATES = 10**8
#: In an event study with up to this many levels that last over time for each average, one
#: factorisation beats a solve for each average.
LEVELS_PER_AVERAGE = 10
#: Never with more such levels than this, whose dense matrix takes 0.8 GB.
LASTING_LEVELS = 10_000
#: Blocks that share no absorbed effect are fitted in batches of about this many rows.
BATCH = 2**16
#: The same on Dask's workers, where a pass over a batch has the scheduler's cost too.
BATCH_ON_DASK = 2**18


def chunks(n_rows: int, width: int, least: int = 512) -> Iterator[slice]:
    """Yield slices that cover `n_rows` rows of `width` columns, in pieces that fit the cache.

    Each but the last has at least `least` rows.
    """
    step = max(least, CHUNK // max(width, 1))
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


def whole_gram_pays(width: int, n_lassos: int) -> bool:
    """Tell whether a whole Gram matrix of `width` columns is faster than columns on request.

    `n_lassos` lassos will use it. They read many of the same columns, so more than two count as
    two.
    """
    return width <= min(n_lassos, 2) * WHOLE_GRAM
