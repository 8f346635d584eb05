"""A made-up world in which the paper's logit holds with known coefficients."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtr

from ...exceptions import SpecificationError
from .records import COVARIATES, FTAData, Ingredients
from .sample import build

_COUNTRIES = 90
_EMPIRES = 4
_LINK_RATE = 0.125
_FIRST_YEAR, _LAST_YEAR = 1960, 2000
_EARTH_RADIUS_KM = 6371
#: Latitude and longitude of the continents' centres.
_CONTINENTS = np.array([(48, 12), (3, 20), (28, 60), (15, 115), (28, -92), (-18, -62)])

_TARGETS = {"dist": -1.5, "size": 0.3, "similarity": -0.25, "endowment": 0.4}
# Languages, religions and empires are regional, and incomes follow the continent, so
# these controls are correlated with the targets.
_CONTROLS = {
    "endowment_sq": -0.15,
    "tdiff": -0.1,
    "comcol": 0.8,
    "comlang_off": 0.9,
    "comrelig": 1.5,
}


def generate(baseline_year: int, year: int, size: str, rng: np.random.Generator) -> FTAData:
    """Draw a world, build the paper's variables for it, and draw its agreements from them."""
    if year != _LAST_YEAR:
        raise SpecificationError(
            f"The generated world has agreements for {_LAST_YEAR} only, not {year}. "
            "Leave `year` out, or read CEPII's Gravity database."
        )
    if baseline_year < _FIRST_YEAR:
        raise SpecificationError(
            f"The generated world has no baseline year {baseline_year}. "
            f"Choose from {_FIRST_YEAR}-{_LAST_YEAR}."
        )
    codes = rng.permutation([f"S{number:03d}" for number in range(1, _COUNTRIES + 1)])
    # The empires are on the first continent; the other countries are spread evenly.
    continent = rng.permutation(_COUNTRIES) % len(_CONTINENTS)
    continent[:_EMPIRES] = 0
    matrices = _geography(continent, rng) | _history(continent, rng)
    i, j = np.triu_indices(_COUNTRIES, 1)
    pairs = pd.DataFrame({name: matrix[i, j] for name, matrix in matrices.items()}, dtype=float)
    names = ("fta_hmr", "distw", size, "pop", "capital", *COVARIATES)
    raw = Ingredients(
        pairs=pairs.assign(iso3_o=codes[i], iso3_d=codes[j], fta=0.0),
        countries=_economies(continent, baseline_year, size, rng).set_axis(codes),
        baseline_year=baseline_year,
        columns=dict.fromkeys(names, "generated"),
        notes=["The data are generated: the estimates say nothing about real agreements."],
        source=f"A generated world of {_COUNTRIES} made-up countries",
    )
    data = build(raw)
    frame = data.frame.assign(fta=_agreements(data.frame, rng))
    return replace(data, frame=frame, synthetic=True, truth=dict(_TARGETS))


def _same(labels: np.ndarray) -> np.ndarray:
    """Return the matrix of countries by countries that is True where two have the same label.

    It makes the generated world's dummies for pairs, such as a common language or legal origin.
    """
    return labels[:, None] == labels


def _geography(continent: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Scatter countries around their continents' centres, and measure how far apart they are.

    `continent` has each country's continent, by number. The result has two matrices of countries by
    countries: great-circle kilometres ("distw") and hours between time zones ("tdiff"). They are
    regressors in the generated world that stands in for the data on trade agreements.
    """
    degrees = _CONTINENTS[continent] + rng.normal(0, (10, 14), (_COUNTRIES, 2))
    lat, lon = np.radians(degrees).T
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    between_centres = _EARTH_RADIUS_KM * np.arccos(np.clip(points @ points.T, -1, 1))
    zone = np.round(degrees[:, 1] / 15)
    hours = np.abs(zone[:, None] - zone) % 24
    # People live some way from their country's centre, which keeps neighbours apart.
    return {"distw": np.hypot(between_centres, 250), "tdiff": np.minimum(hours, 24 - hours)}


def _history(continent: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Draw colonial ties, and the languages, laws and religions that follow them in part.

    `continent` has each country's continent, by number. The result has a matrix of origins by
    destinations for each of CEPII's variables of that kind. They are controls in the generated
    world that stands in for the data on trade agreements.
    """

    def chance(probability: float) -> np.ndarray:
        """Draw a flag for each country, which is True with this probability."""
        return rng.random(_COUNTRIES) < probability

    def any_of(count: int) -> np.ndarray:
        """Draw one of `count` equally likely categories for each country."""
        return rng.integers(count, size=_COUNTRIES)

    country = np.arange(_COUNTRIES)
    colony = (continent > 0) & chance(0.75)
    late = colony & chance(0.6)
    empire = np.where(chance(0.6), continent % _EMPIRES, any_of(_EMPIRES))
    ruler = np.where(colony, empire, country)
    rules = colony & (country[:, None] == ruler)
    ruled_late = rules & late
    sibling = _same(ruler) & np.outer(colony, colony)

    official = np.where(chance(0.7), ruler, country)
    spoken = np.where(chance(0.65), official, _COUNTRIES + 3 * continent + any_of(3))
    old_law = np.where(chance(0.8), ruler % _EMPIRES, any_of(_EMPIRES + 1))
    new_law = np.where(chance(0.8), old_law, any_of(_EMPIRES))
    # Shares of three religions and of all others, around each continent's own mix.
    mix = rng.dirichlet(np.full(4, 0.6), len(_CONTINENTS))
    shares = np.array([rng.dirichlet(0.1 + 3 * mix[c]) for c in continent])[:, :3]
    return {
        "colony": rules | rules.T,
        "col45": ruled_late | ruled_late.T,
        "col_to": ruled_late,
        "col_fr": ruled_late.T,
        "comcol": sibling & np.outer(late, late),
        "comlang_off": _same(official),
        "comlang_ethno": _same(spoken),
        "heg_o": rules,
        "heg_d": rules.T,
        "sibling": sibling,
        "comleg_pretrans": _same(old_law),
        "comleg_posttrans": _same(new_law),
        "comrelig": shares @ shares.T,
    }


def _economies(
    continent: np.ndarray, baseline_year: int, size: str, rng: np.random.Generator
) -> pd.DataFrame:
    """Draw each country's output, population and capital in the baseline year.

    All are log-normal, with growth since 1960, and incomes depend on the country's `continent`.
    Output is GDP if `size` is "gdp", and otherwise GDP per head. The generated world's targets for
    size, similarity and endowment are computed from these.
    """

    def normal(mean: float, spread: float) -> np.ndarray:
        """Draw a normal number for each country, with this mean and standard deviation."""
        return rng.normal(mean, spread, _COUNTRIES)

    years = baseline_year - _FIRST_YEAR
    wealth = np.array([1.2, -0.8, -0.4, -0.3, 0.5, 0.0])[continent]
    population = np.exp(normal(15.5, 1.3) + years * normal(0.02, 0.007))
    income = np.exp(normal(5.7, 0.6) + wealth + years * normal(0.055, 0.015))
    output = income * population if size == "gdp" else income
    capital = income * population * np.exp(normal(0.9, 0.6))
    return pd.DataFrame({"output": output, "population": population, "capital": capital})


def _agreements(frame: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Draw each pair's agreement, 0 or 1, from the logit with the true coefficients.

    `frame` has the pairs' regressors. The intercept sets the expected share of agreements to
    `_LINK_RATE`. Each error is exactly logistic, and is a transform of a normal shock that pairs
    with a common country share in part. These free trade agreements are the outcome in the
    generated world.
    """
    coefficients = pd.Series(_TARGETS | _CONTROLS)
    index = frame.reindex(columns=coefficients.index, fill_value=0.0).dot(coefficients).to_numpy()
    intercept = brentq(lambda shift: expit(index + shift).mean() - _LINK_RATE, -100, 100)
    _, nodes = np.unique(frame[["node_i", "node_j"]].to_numpy(str), return_inverse=True)
    shared = rng.standard_normal(_COUNTRIES)[nodes.reshape(-1, 2)].sum(axis=1)
    error = logit(ndtr((shared + rng.standard_normal(len(frame))) / np.sqrt(3)))
    return (index + intercept >= error).astype(float)
