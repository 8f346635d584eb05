"""Every size at which the code changes its path. `make bench ARGS=paths` measures each."""

from collections.abc import Iterator

#: Numbers per chunk: 1 MiB, which stays in the processor's cache.
CHUNK = 2**17
#: Up to this width one whole Gram matrix costs less than a few passes for single columns.
WHOLE_GRAM = 160
#: Numbers in each store of copied columns or shared Gram matrices, or a sixteenth of the design.
SPARE = 2**23
#: A candidate control is stored sparsely if at most this share of it is not zero,
SPARSE_SHARE = 0.05
#: and if all such columns would otherwise take this many numbers.
SPARSE_FROM = 2**23


def chunks(n_rows: int, width: int, least: int = 512) -> Iterator[slice]:
    """Slices that cover `n_rows` rows of `width` columns in cache-sized pieces."""
    step = max(least, CHUNK // max(width, 1))
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))
