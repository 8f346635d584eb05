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
    """One call of a transform on some rows, of which those flagged in `keep` count."""

    kind: Any
    x: Array
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    keep: Array | None

    @property
    def usable(self) -> Array:
        finite = np.asarray(np.isfinite(self.x).reshape(len(self.x), -1).all(axis=1))
        return finite if self.keep is None else finite & self.keep

    def transformed(self, state: State) -> Array:
        transform, use, x = state[0].__new__(state[0]), self.usable, self.x
        vars(transform).update(state[1])
        part = np.asarray(transform.transform(x[use], *self.args, **self.kwargs))
        out = np.full((len(x), *part.shape[1:]), np.nan)
        out[use] = part
        out[np.isinf(x).reshape(len(x), -1).any(axis=1)] = np.inf
        return out


def learn(calls: Sequence[TransformCall]) -> State:
    """Fit a transform on all rows, given its call on each part of them."""
    transform = calls[0].kind()
    for call in calls:
        transform.memorize_chunk(call.x[call.usable], *call.args, **call.kwargs)
    transform.memorize_finish()
    return type(transform), vars(transform)
