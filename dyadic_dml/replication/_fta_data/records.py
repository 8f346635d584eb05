"""What every source of data delivers, and what the user receives."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

#: The data appendix's dummies, in its order.
DUMMIES = (
    "colony",
    "col45",
    "col_to",
    "col_fr",
    "comcol",
    "comlang_off",
    "comlang_ethno",
    "heg_o",
    "heg_d",
    "sibling",
    "comleg_pretrans",
    "comleg_posttrans",
)
COVARIATES = ("tdiff", *DUMMIES, "comrelig")
CODES = ("iso3_o", "iso3_d")


@dataclass(frozen=True, eq=False)
class Ingredients:
    """The raw variables of one source, under common names.

    Attributes
    ----------
    pairs : DataFrame
        Directed rows for the outcome's year: `CODES`, ``fta``, ``distw`` and any of `COVARIATES`.
    countries : DataFrame
        Baseline-year values, indexed by code: ``output`` (GDP or GDP per head) and, where there
        are capital data, ``capital`` and ``population``.
    baseline_year : int
        The year of `countries`.
    columns, notes, source
        As in `FTAData`.
    """

    pairs: pd.DataFrame
    countries: pd.DataFrame
    baseline_year: int
    columns: dict[str, str]
    notes: list[str]
    source: str


@dataclass(frozen=True, eq=False)
class FTAData:
    """The estimation sample of the free-trade-agreement application.

    :func:`load_fta` returns one. Each parameter is also an attribute.

    Parameters
    ----------
    frame : DataFrame
        One row per unordered pair with complete data, sorted, with ``node_i < node_j``. Its
        columns are ``node_i``, ``node_j``, ``fta``, the targets, `always` and the controls.
    targets : list of str
        ``dist``, ``size``, ``similarity`` and, with capital data, ``endowment``: the paper's
        rows (A) to (D).
    always : list of str
        Controls that every specification includes: ``endowment_sq``, with capital data.
    controls : list of str
        The candidate controls that vary in `frame`. ``"a:b"`` names the product of two.
    columns : mapping of str to str
        For each of the paper's variables, the column or derivation that stood for it.
    notes : list of str
        Sentences on what was dropped, substituted or absent.
    source : str
        One line on where the data came from.
    synthetic : bool
        Whether the data were generated.
    truth : mapping of str to float, or None
        The targets' true coefficients, for generated data.
    """

    frame: pd.DataFrame = field(repr=False)
    targets: list[str]
    always: list[str]
    controls: list[str] = field(repr=False)
    columns: Mapping[str, str] = field(repr=False)
    notes: list[str] = field(repr=False)
    source: str
    synthetic: bool = False
    truth: Mapping[str, float] | None = None
