"""The form in which a batch waits on its worker between passes: a third of its working size.

Memory is what limits a cluster, so what is quick to work out again is not kept.
"""

import copyreg
import io
import pickle
from functools import cache, cached_property
from typing import Any

import cloudpickle
import numpy as np

from ..._linalg import Array

_PACKAGE = __name__.split(".")[0]
#: Shorter arrays are not worth a look.
_SHORT = 256


@cache
def _cached_names(kind: type) -> frozenset[str]:
    """Those of a class of this package that is pickled in the usual way."""
    if not kind.__module__.startswith(_PACKAGE) or kind.__reduce__ is not object.__reduce__:
        return frozenset()
    members = (pair for base in kind.__mro__ for pair in vars(base).items())
    return frozenset(name for name, one in members if isinstance(one, cached_property))


def _shorter(values: Array) -> Any:
    """How to make the same array from fewer bytes, if it is constant or of small whole numbers."""
    first, last = values.flat[0], values.flat[-1]
    if first == last and (values == first).all():
        return np.full, (values.shape, first, values.dtype)
    if values.dtype.kind != "i":
        return NotImplemented
    if last - first == values.size - 1 and np.array_equal(values, np.arange(first, last + 1)):
        return np.arange, (first, last + 1, 1, values.dtype)
    if values.min() < 0 or (narrow := np.min_scalar_type(values.max())).itemsize >= values.itemsize:
        return NotImplemented
    return np.asarray, (values.astype(narrow), values.dtype)


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, one: Any) -> Any:
        if type(one) is np.ndarray and one.dtype.kind in "if" and one.size > _SHORT:
            return _shorter(one)
        if names := _cached_names(type(one)):  # type: ignore[arg-type]
            state = {name: value for name, value in vars(one).items() if name not in names}
            return copyreg.__newobj__, (type(one),), state  # type: ignore[attr-defined]
        return super().reducer_override(one)


class Packed:
    """An object without its cached properties. Its arrays of floats are shared, not copied."""

    def __init__(self, item: Any) -> None:
        file, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
        _Packer(file, protocol=5, buffer_callback=buffers.append).dump(item)
        self._pickle, self._buffers = file.getvalue(), [np.asarray(one.raw()) for one in buffers]

    def __sizeof__(self) -> int:
        return len(self._pickle) + sum(one.nbytes for one in self._buffers)

    def unpack(self) -> Any:
        """A new object, whose caches go when the pass ends."""
        # After a journey a buffer may be unaligned, and sums on it would round differently.
        aligned = (one.copy() if one.ctypes.data % 8 else one for one in self._buffers)
        return pickle.loads(self._pickle, buffers=aligned)
