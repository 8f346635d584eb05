"""A user's object, which is saved as bytes and unpacked only when needed."""

import io
import pickle
import sys
import types
from contextlib import suppress
from typing import Any

from .exceptions import SpecificationError

#: The Python whose bytecode the bytes hold (None if they hold none, or it is not known), and them.
Packed = tuple[tuple[int, int] | None, bytes]


class LazyPickle:
    """It may hold local functions, which belong to one Python. Results must open without it."""

    def __init__(self, value: Any = None, packed: Packed | None = None) -> None:
        self._value, self._packed = value, packed

    def pack(self) -> Packed | None:
        if self._value is not None:
            with suppress(Exception):  # The results are saved without it, and `get` will say so.
                return _pack(self._value)
        return self._packed

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyPickle, (None, self.pack())

    def get(self, what: str) -> Any:
        if self._value is None:
            self._value = _unpack(self._packed, what)
        return self._value


def _unpack(packed: Packed | None, what: str) -> Any:
    if not packed:
        raise SpecificationError(
            f"This needs {what}, which were too large to keep, or could not be saved. "
            "Fit the model again."
        )
    python, content = packed
    if python is not None and python != tuple(sys.version_info[:2]):
        raise SpecificationError(
            f"This needs {what}, which were saved by Python {python[0]}.{python[1]} and "
            "run under no other version. Use that one, or fit the model again."
        )
    try:
        return pickle.loads(content)
    except Exception as error:
        raise SpecificationError(
            f"This needs {what}, which could not be restored ({error}). Install the versions of "
            "the packages that they were saved with, or fit the model again."
        ) from error


def _pack(value: Any) -> Packed:
    import cloudpickle

    package = sys.modules[__package__ or ""]
    public = {item: name for name, item in vars(package).items() if isinstance(item, type)}

    class Packer(cloudpickle.Pickler):
        python: tuple[int, int] | None = None

        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, types.CodeType):
                self.python = sys.version_info[0], sys.version_info[1]
            if isinstance(item, type) and item in public:
                return getattr, (package, public[item])
            return super().reducer_override(item)

    file = io.BytesIO()
    packer = Packer(file, protocol=4)
    packer.dump(value)
    return packer.python, file.getvalue()
