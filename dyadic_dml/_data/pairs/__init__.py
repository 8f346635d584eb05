"""From nodes and edges to a row for every pair.

``nodes`` reads the table of nodes. ``edges`` turns every form of edges into one table, with
``matrix`` for adjacency matrices, and ``ids`` speaks up where the ids could be in other columns.
``grid`` lists the pairs, ``links`` puts each edge on its pair, and ``make`` joins them.
"""

from .make import make_pairs

__all__ = ["make_pairs"]
