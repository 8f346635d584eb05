"""The data as numbers: the network, the design, its folds, and every reduction over its rows.

Storage and size are hidden behind `matrix.Matrix`. It may import `_linalg`.
"""
