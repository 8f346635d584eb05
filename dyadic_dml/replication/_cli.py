"""The command line: ``fta`` for Table 2 and ``simulate`` for Table 1."""

import argparse
import re
import sys
import tempfile
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .._crossfit.schemes import SCHEMES
from .._files import replacing
from ..exceptions import DyadicError, DyadicWarning, SpecificationError
from ._fta_data import load_fta
from ._table1 import as_text, simulation_table
from ._table2 import fta_table

_SYNTHETIC = """\
These data are SYNTHETIC: a generated world with known coefficients. For real data, download
CEPII's Gravity database and the IMF's Investment and Capital Stock Dataset, then run
    python -m dyadic_dml fta --data GRAVITY_FILE --capital IMF_FILE
or  make fta DATA=GRAVITY_FILE CAPITAL=IMF_FILE"""
#: Warnings whose counts the table's own notes give.
_IN_THE_FOOTER = ("Left out .* collinear", "Dropped .* predicted perfectly", ".* monotone form")
#: Python's keywords in error messages, which are rewritten as the command line's flags.
_FILE_KEYWORDS = re.compile(r"\b(capital|baseline_year|year|size|encoding|url|cache|n_rep|draws)=")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Report a wrong command line in one line, without argparse's usage text."""
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    """Build the parser of the commands ``fta`` and ``simulate``, each with its function `run`."""
    parser = _Parser(prog="python -m dyadic_dml", description="Replicate the paper's tables.")
    commands = parser.add_subparsers(dest="command", required=True)
    fta = commands.add_parser("fta", help="Table 2: free trade agreements")
    add = fta.add_argument
    add("--data", help="CEPII's Gravity file, or a folder of rebuilt data (default: synthetic)")
    add("--capital", help="the IMF's capital file; without it row (D) is left out")
    add("--download", action="store_true", help="download and cache CEPII's release")
    add("--url", help="where to download it from")
    add("--cache", help="the folder to keep it in")
    add("--encoding", help="the files' text encoding, if they do not mark it")
    add("--year", type=int, default=2000, help="the year of the outcome (default: 2000)")
    add("--baseline-year", type=int, default=1960, help="the year of GDP (default: 1960)")
    add("--size", choices=("gdp", "gdpcap"), default="gdp", help="GDP (default) or GDP per capita")
    add("--n-rep", type=int, default=50, help="splits per DML column (default: 50)")
    add("--all-pairs", action="store_true", help='add a column for crossfit="all"')
    add("--double-selection", action="store_true", help="add a column for double selection")
    add("--output", type=Path, default="output/fta.tex", help="LaTeX file (default: %(default)s)")
    fta.set_defaults(run=_fta)
    simulate = commands.add_parser("simulate", help="Table 1: the Monte Carlo study")
    add = simulate.add_argument
    add("--draws", type=int, default=2500, help="draws per row (default: 2500)")
    panels, resume = tuple(SCHEMES), "resume from and add to this file (default: %(default)s)"
    add("--crossfit", nargs="+", choices=panels, default=panels, help="panels (default: all three)")
    add("--checkpoint", default="output/table1.jsonl", help=resume)
    add("--output", type=Path, default="output/table1.csv", help="CSV file (default: %(default)s)")
    simulate.set_defaults(run=_simulate)
    for add in (fta.add_argument, simulate.add_argument):
        add("--seed", type=int, default=0, help="seeds the random draws (default: 0)")
        add("--n-jobs", type=int, default=-1, help="workers (default: every core)")
        add("--quiet", action="store_true", help="show no progress bar")
    return parser


def _fta(args: argparse.Namespace) -> str:
    """Run the ``fta`` command: print the data's origin and Table 2, and return it as LaTeX."""
    names = "capital", "baseline_year", "year", "size", "download", "url", "cache", "encoding"
    data = load_fta(args.data, **{name: getattr(args, name) for name in names})
    print(_SYNTHETIC if data.synthetic else f"Data: {data.source}")
    if not data.synthetic:
        same = ", ".join(name for name, column in data.columns.items() if name == column)
        print(textwrap.fill(f"  under the paper's names: {same}", 100, subsequent_indent="    "))
        print("\n".join(f"  {k}: {column}" for k, column in data.columns.items() if k != column))
        print("\n".join(textwrap.fill(note, 100) for note in data.notes))
    options = {k: getattr(args, k) for k in ("n_rep", "all_pairs", "double_selection", "n_jobs")}
    for in_the_footer in _IN_THE_FOOTER:
        warnings.filterwarnings("ignore", in_the_footer, DyadicWarning)
    table = fta_table(data, **options, rng=args.seed, progress=False if args.quiet else None).table
    print(f"\n{table.as_text()}")
    return table.as_latex()


def _simulate(args: argparse.Namespace) -> str:
    """Run the ``simulate`` command: print Table 1, and return it as CSV."""
    options = {name: getattr(args, name) for name in ("crossfit", "seed", "checkpoint", "n_jobs")}
    table = simulation_table(args.draws, **options, progress=False if args.quiet else None)
    print(as_text(table))
    return table.to_csv(index=False, lineterminator="\n")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a warning as one line, with no file or source, in place of ``warnings.showwarning``."""
    print(f"warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A failure prints one line and returns 1."""
    args = _parser().parse_args(argv)
    try:
        if args.output.is_dir():
            raise SpecificationError(f"--output {args.output} is a folder. Name a file.")
        args.output.parent.mkdir(parents=True, exist_ok=True)
        # A folder that cannot be written to should fail before the long part.
        tempfile.TemporaryFile(dir=args.output.parent).close()
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            content = args.run(args)
        with replacing(args.output) as file:
            file.write(content.encode())
    except (DyadicError, OSError) as error:
        reason = _FILE_KEYWORDS.sub(lambda m: f"--{m[1].replace('_', '-')} ", str(error))
        print(f"error: {' '.join(reason.split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        resume = " Run the same command to resume." if args.command == "simulate" else ""
        print(f"error: interrupted.{resume}", file=sys.stderr)
        return 130
    print(f"Wrote {args.output}")
    return 0
