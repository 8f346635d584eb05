"""The data as numbers: the network, the design, its folds, and every reduction over its rows.

All knowledge of storage and size is here, behind `matrix.Matrix`. It may import `_linalg`.
"""
