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
#: Arrays with no more entries than this are pickled as they are, since little could be saved.
_SHORT = 256


@cache
def _cached_names(kind: type) -> frozenset[str]:
    """Name the cached properties of the class `kind`, whose values are left out when it is packed.

    There are none for a class from another package, or for one that has its own way of pickling.
    """
    if not kind.__module__.startswith(_PACKAGE) or kind.__reduce__ is not object.__reduce__:
        return frozenset()
    members = (pair for base in kind.__mro__ for pair in vars(base).items())
    return frozenset(name for name, member in members if isinstance(member, cached_property))


def _shorter(values: Array) -> Any:
    """Return ``(function, arguments)`` with which pickle can remake an array from fewer bytes.

    A constant array becomes ``np.full``, consecutive integers ``np.arange``, and other non-negative
    integers are stored in a narrower type. For anything else, NotImplemented tells pickle to go on
    as usual. It shrinks the batches that Dask's workers hold between passes.
    """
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
    """A pickler that shortens long arrays, and leaves out the values of cached properties."""

    def reducer_override(self, item: Any) -> Any:
        """Tell pickle how to store one object: an array shortened, an instance without caches."""
        if type(item) is np.ndarray and item.dtype.kind in "if" and item.size > _SHORT:
            return _shorter(item)
        if names := _cached_names(type(item)):  # type: ignore[arg-type]
            state = {name: value for name, value in vars(item).items() if name not in names}
            return copyreg.__newobj__, (type(item),), state  # type: ignore[attr-defined]
        return super().reducer_override(item)


class Packed:
    """An object without its cached properties. Its arrays of floats are shared, not copied."""

    def __init__(self, item: Any) -> None:
        """Pickle the item. The buffers of its arrays are kept beside the pickle, with no copy."""
        file, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
        _Packer(file, protocol=5, buffer_callback=buffers.append).dump(item)
        self._pickle = file.getvalue()
        self._buffers = [np.asarray(buffer.raw()) for buffer in buffers]

    def __sizeof__(self) -> int:
        """Report the bytes held, by which Dask decides when to spill to disk."""
        return len(self._pickle) + sum(buffer.nbytes for buffer in self._buffers)

    def unpack(self) -> Any:
        """Make a new copy of the object. What it caches is freed with it, when the pass ends."""
        # After a journey a buffer may be unaligned, and sums on it would round differently.
        aligned = (buffer.copy() if buffer.ctypes.data % 8 else buffer for buffer in self._buffers)
        return pickle.loads(self._pickle, buffers=aligned)
