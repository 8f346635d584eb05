"""Monte Carlo draws on disk, as JSON lines that are only ever appended.

The first line is ``{"dyadic_dml_checkpoint": format, "seed": ..., "version": ...}``. Each later
line is ``{"row": key, "draw": number, "values": [...]}``, with null for a value that does not
exist. To change this, raise `FORMAT` and keep reading the older forms.
"""

import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from .._files import replacing
from .._messages import warn
from .._version import __version__
from ..exceptions import DataError, DataWarning

FORMAT = 1
_MARK = "dyadic_dml_checkpoint"
Draws = dict[tuple[str, int], list[float]]


class Checkpoint:
    """The draws made so far, by (row, draw). Without a path they are kept in memory only."""

    def __init__(self, path: str | os.PathLike[str] | None, seed: int) -> None:
        """Load the draws in the file at `path`, or start that file if it is absent or empty."""
        self.draws: Draws = {}
        self._path = None if path is None else Path(path)
        if self._path is None:
            return
        if self._path.exists() and self._path.stat().st_size:
            self._read(self._path, seed)
            return
        self._path.parent.mkdir(parents=True, exist_ok=True)
        head = json.dumps({_MARK: FORMAT, "seed": seed, "version": __version__})
        with replacing(self._path) as file:
            file.write(f"{head}\n".encode())

    def _read(self, path: Path, seed: int) -> None:
        """Load a checkpoint file's draws, and leave the file ready to be appended to.

        A file of another `seed` or of a newer format is refused, as is a damaged line. But a last
        line that an interruption cut short is removed from the file.
        """
        content = path.read_bytes()
        lines = content.splitlines(keepends=True)
        try:
            head = json.loads(lines[0])
            saved_format, saved_seed, version = int(head[_MARK]), int(head["seed"]), head["version"]
        except (ValueError, KeyError, TypeError):
            raise DataError(f"{path} is not a simulation checkpoint. Name another file.") from None
        if saved_format > FORMAT:
            raise DataError(
                f"{path} is in format {saved_format}, newer than this release. Upgrade dyadic_dml."
            )
        if saved_seed != seed:
            raise DataError(
                f"{path} holds draws for seed {saved_seed}. Use that seed, or another file."
            )
        if version != __version__:
            warn(
                f"{path} was started by dyadic_dml {version}, whose fits may differ from those of "
                f"{__version__}. Name another file to start afresh.",
                DataWarning,
            )
        for number, line in enumerate(lines[1:], 2):
            try:
                if line.strip():
                    record = json.loads(line)
                    values = [math.nan if v is None else float(v) for v in record["values"]]
                    self.draws[record["row"], int(record["draw"])] = values
            except (ValueError, KeyError, TypeError):
                if line.endswith(b"\n"):
                    raise DataError(
                        f"Line {number} of {path} is damaged. Delete that line, and its draw will "
                        "be made again."
                    ) from None
                # An interruption cut the last line short. Its draw is made again.
                os.truncate(path, len(content) - len(line))
                return
        if not content.endswith(b"\n"):
            with path.open("ab") as file:
                file.write(b"\n")

    def add(self, draws: Mapping[tuple[str, int], Sequence[float]]) -> None:
        """Keep new draws, by (row, draw), and append them to the file, with null if not finite."""
        self.draws.update({key: list(values) for key, values in draws.items()})
        if self._path is not None:
            with self._path.open("a", encoding="utf-8", newline="\n") as file:
                for (row, draw), values in draws.items():
                    finite = [v if math.isfinite(v) else None for v in values]
                    file.write(json.dumps({"row": row, "draw": draw, "values": finite}) + "\n")
