"""A user's object, which is saved as bytes and unpacked only when needed."""

import io
import pickle
import sys
import types
from contextlib import suppress
from typing import Any

from .exceptions import SpecificationError

#: The version of Python that a pickle needs (None if any, or if it is not known), and the pickle.
Packed = tuple[tuple[int, int] | None, bytes]


class LazyPickle:
    """A user's object (a learner, a score, a formula's functions) inside saved results.

    It is pickled apart from the results, and unpickled only by `get`. Local functions are saved as
    bytecode, which runs under one version of Python alone. Under another, the results still open,
    and only what needs the object fails.
    """

    def __init__(self, value: Any = None, packed: Packed | None = None) -> None:
        self._value, self._packed = value, packed

    def pack(self) -> Packed | None:
        """Return the Python that the object's pickle needs and the pickle, or None if it fails."""
        if self._value is not None:
            with suppress(Exception):  # The results are saved without it, and `get` will say so.
                return _pack(self._value)
        return self._packed

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the object as bytes, so that loading the results does not unpickle it."""
        return LazyPickle, (None, self.pack())

    def get(self, what: str) -> Any:
        """Return the object, unpickling it at first use. `what` names it if that fails."""
        if self._value is None:
            self._value = _unpack(self._packed, what)
        return self._value


def _unpack(packed: Packed | None, what: str) -> Any:
    """Unpickle a user's saved object, or explain why it cannot be restored.

    `packed` has the version of Python that the pickle needs, if any, and its bytes. `what` names
    the object in messages, as in "the learners".
    """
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
    """Pickle a user's object with cloudpickle, and return the Python that it needs and the bytes.

    The version is None unless the pickle holds bytecode. This package's public classes are saved
    under their public names, so that moving a private module breaks no file. This is how saved
    results keep such objects as learners and a user's own score.
    """
    import cloudpickle

    package = sys.modules[__package__ or ""]
    public = {item: name for name, item in vars(package).items() if isinstance(item, type)}

    class Packer(cloudpickle.Pickler):
        python: tuple[int, int] | None = None

        def reducer_override(self, item: Any) -> Any:
            """Note the version of Python on meeting bytecode, and save public classes by name."""
            if isinstance(item, types.CodeType):
                self.python = sys.version_info[0], sys.version_info[1]
            if isinstance(item, type) and item in public:
                return getattr, (package, public[item])
            return super().reducer_override(item)

    file = io.BytesIO()
    packer = Packer(file, protocol=4)
    packer.dump(value)
    return packer.python, file.getvalue()
