"""patsy's stateful transforms, such as ``center`` and ``bs``, which learn from the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg import Array

#: A transform's class, and what it has learnt. The transform itself refuses to be pickled.
State = tuple[Any, dict[str, Any]]


@dataclass(frozen=True)
class TransformCall:
    """One call ``kind(x, *args, **kwargs)`` of a transform, on the rows flagged in `keep`."""

    kind: Any
    x: Array
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    keep: Array | None

    @property
    def usable(self) -> Array:
        """Flags for the rows that are kept, and on which `x` is finite."""
        finite = np.asarray(np.isfinite(self.x).reshape(len(self.x), -1).all(axis=1))
        return finite if self.keep is None else finite & self.keep

    def transformed(self, state: State) -> Array:
        """Apply the transform, with the `state` that it has learnt, to the usable rows of `x`.

        The other rows get NaN, or infinity where `x` is infinite, so that later checks report them.
        """
        transform, usable, x = state[0].__new__(state[0]), self.usable, self.x
        vars(transform).update(state[1])
        part = np.asarray(transform.transform(x[usable], *self.args, **self.kwargs))
        out = np.full((len(x), *part.shape[1:]), np.nan)
        out[usable] = part
        out[np.isinf(x).reshape(len(x), -1).any(axis=1)] = np.inf
        return out


def learn(calls: Sequence[TransformCall]) -> State:
    """Fit a transform on all rows, given its call on each part of them."""
    transform = calls[0].kind()
    for call in calls:
        transform.memorize_chunk(call.x[call.usable], *call.args, **call.kwargs)
    transform.memorize_finish()
    return type(transform), vars(transform)
