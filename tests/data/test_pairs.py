"""Frames of pairs, against loops over the nodes."""

from itertools import combinations, permutations, product

import numpy as np
import pandas as pd
import pytest

from dyadic_dml import dyadic_logit, make_pairs
from dyadic_dml.exceptions import DataError, DataWarning, DesignSizeError, DyadicError

NODES = pd.DataFrame(
    {"age": [3, 1, 4, 1], "kind": pd.Categorical(list("xyxy"))}, index=list("dbac")
)
EDGES = pd.DataFrame({"from": list("adb"), "to": list("bbc"), "weight": [1.0, 2.0, 3.0]})


@pytest.mark.parametrize("directed", [False, True])
def test_every_pair_with_its_link_and_attributes(directed):
    weights = {(a, b): w for a, b, w in EDGES.to_numpy()}
    weights |= {} if directed else {(b, a): w for (a, b), w in weights.items()}
    expected = pd.DataFrame(
        {"node_i": a, "node_j": b, "link": int((a, b) in weights)}
        | {
            f"{name}_{end}": NODES.loc[node, name]
            for name in NODES
            for end, node in (("i", a), ("j", b))
        }
        | {"weight": weights.get((a, b), np.nan)}
        for a, b in (permutations if directed else combinations)(NODES.index, 2)
    ).astype({"kind_i": "category", "kind_j": "category"})
    pd.testing.assert_frame_equal(make_pairs(NODES, pd.concat([EDGES, EDGES]), directed), expected)


def test_a_bipartite_network():
    pairs = make_pairs(NODES, EDGES.head(2), bipartite="kind")
    assert list(zip(pairs["node_i"], pairs["node_j"], strict=True)) == list(product("da", "bc"))
    assert pairs["link"].tolist() == [1, 0, 1, 0]
    assert len(make_pairs(NODES, EDGES.head(2), True, bipartite="kind")) == 8


def test_a_panel_whose_nodes_come_and_go():
    nodes = pd.concat([NODES.assign(year=1), NODES.head(3).assign(year=2, age=9)])
    edges = EDGES.assign(year=[1, 2, 1])
    for given in (nodes, nodes.set_index("year", append=True)):
        pairs = make_pairs(given, edges)
        assert pairs.groupby("year")["link"].agg(["size", "sum"]).to_numpy().tolist() == [
            [6, 2],
            [3, 1],
        ]
        assert pairs.query("year == 2 and link == 1").iloc[0].tolist()[:6] == ["d", "b", 2, 1, 9, 9]
    assert len(make_pairs(NODES, edges, time="year")) == 12


def test_graphs():
    networkx = pytest.importorskip("networkx")
    club = networkx.karate_club_graph()
    for graph in (club, club.to_directed(), networkx.grid_2d_graph(2, 3), networkx.empty_graph(3)):
        pairs, size = make_pairs(graph), len(graph)
        assert len(pairs) == size * (size - 1) // (2 - graph.is_directed())
        assert pairs["link"].tolist() == [
            graph.has_edge(*p) for p in pairs[["node_i", "node_j"]].to_numpy()
        ]
    assert make_pairs(club, directed=True)["weight"].sum() == 2 * club.size("weight")
    assert len(make_pairs(networkx.davis_southern_women_graph())) == 18 * 14
    assert dyadic_logit("link ~ I(club_i == club_j)", make_pairs(club)).fit().params.iloc[1] > 1


def test_self_loops():
    with pytest.warns(DataWarning, match="self-loops: 1 edge"):
        assert make_pairs(NODES, [("a", "a")])["link"].sum() == 0
    assert make_pairs(NODES, [("a", "a")], self_pairs="keep")["link"].agg(
        ["size", "sum"]
    ).tolist() == [10, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"edges": [("a", "z")]}, r"unknown node is in 1 edge, such as \('a', 'z'\)"),
        (
            {"edges": [("a", "b", 1), ("b", "a", 2)]},
            r"other values in 1 edge, such as \('b', 'a', 2\)",
        ),
        ({"nodes": pd.concat([NODES, NODES.head(1)])}, "lists 'd' more than once"),
        ({"edges": EDGES.assign(link=1)}, "two columns named 'link'"),
        ({"bipartite": "kind"}, "on one side"),
        ({"bipartite": "age"}, "two sides"),
        ({"time": "year"}, "not in edges"),
        ({"edges": None}, "two columns of ids"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(DyadicError, match=message):
        make_pairs(**{"nodes": NODES, "edges": EDGES} | arguments)


def test_a_size_that_will_not_fit():
    with pytest.raises(DesignSizeError, match="499,999,500,000 pairs"):
        make_pairs(pd.DataFrame(index=range(10**6)), [(0, 1)])


def test_a_logit_on_edges_alone_points_here():
    with pytest.raises(DataError, match="make_pairs"):
        dyadic_logit("link ~ weight", EDGES.assign(link=1), ("from", "to"))
