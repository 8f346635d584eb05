"""make_pairs with several columns in ``time=``, against a merge with every combination."""

import itertools

import numpy as np
import pandas as pd
import pytest

from dyadic_dml import make_pairs
from dyadic_dml.exceptions import DataError, DesignSizeError, SpecificationError

KEYS, TIME = ["node_i", "node_j", "year", "product"], ["year", "product"]
LEVELS = {"year": [2001, 2005, 2009], "product": ["cars", "oil"]}


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("in_nodes", [[], ["year"], ["product"], TIME])
def test_every_combination_gets_its_zeros(in_nodes, directed):
    rng, listing = (
        np.random.default_rng(0),
        itertools.permutations if directed else itertools.combinations,
    )
    rows = itertools.product(listing("abcd", 2), *LEVELS.values())
    full = pd.DataFrame([(*pair, *rest) for pair, *rest in rows], columns=KEYS)
    nodes = itertools.product("abcd", *(LEVELS[name] for name in in_nodes))
    nodes = pd.DataFrame(nodes, columns=["id", *in_nodes]).iloc[: -1 if in_nodes else None]
    nodes["gdp"] = rng.random(len(nodes))
    for end in "ij":
        full = full.merge(nodes.rename(columns={"id": f"node_{end}", "gdp": f"gdp_{end}"}))
    # The edges have every year and product, but no oil in 2001.
    is_linked = (rng.random(len(full)) < 0.5) | (full["node_j"] == "b")
    is_linked &= ~full.eval("year == 2001 and product == 'oil'")
    full = full.assign(link=1 * is_linked, flow=is_linked * rng.integers(1, 9, len(full)))
    edges = full.loc[is_linked, [*KEYS, "flow"]].sample(frac=1, random_state=0)
    pairs = make_pairs(nodes.set_index("id"), edges, directed, time=TIME, fill={"flow": 0})
    assert list(pairs) == [*KEYS, "link", "gdp_i", "gdp_j", "flow"]
    ordered = (frame[list(pairs)].sort_values(KEYS, ignore_index=True) for frame in (pairs, full))
    pd.testing.assert_frame_equal(*ordered)


def test_what_is_refused():
    nodes = pd.DataFrame(index=["a", "b"])
    edges = pd.DataFrame({"node_i": "a", "node_j": "b", **dict.fromkeys("stuvwxyz", range(999))})
    with pytest.raises(DesignSizeError, match="over the limit of 4 GB"):
        make_pairs(nodes, edges, time=list("stuvwxyz"))
    with pytest.raises(SpecificationError, match="both name 's'"):
        make_pairs(nodes, edges, time=["s", "s"])
    with pytest.raises(SpecificationError, match="time='q' is not in edges"):
        make_pairs(nodes, edges, time=["s", "q"])
    with pytest.raises(DataError, match="unknown node"):
        make_pairs(nodes.assign(s=0), edges.head(3), time=["s", "t"])
