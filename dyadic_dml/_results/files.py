"""Writing and reading the files of results. `_models.storage` defines what they hold."""

import os
import pickle
from typing import Any

from .._files import replacing
from ..exceptions import DataError, DyadicError


def save(results: Any, target: Any) -> None:
    """Pickle results to an open file, or to a path that is replaced only once all is written."""
    if not isinstance(target, str | os.PathLike):
        pickle.dump(results, target, protocol=4)
        return
    with replacing(target) as file:
        pickle.dump(results, file, protocol=4)


def load(source: Any, kinds: tuple[type, ...]) -> Any:
    """Unpickle a path or an open file, and refuse what is not an instance of one of `kinds`."""
    from statsmodels.iolib.smpickle import load_pickle

    try:
        results = load_pickle(source)
    except (OSError, DyadicError):
        raise
    except Exception as error:  # Any bytes may be taken for a pickle's instructions.
        raise DataError(f"{source} is cut short, or is not a file that save() wrote.") from error
    if not isinstance(results, kinds):
        raise DataError(f"{source} holds a {type(results).__name__}, not dyadic_dml results.")
    return results
