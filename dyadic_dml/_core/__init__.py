"""The numerics. They take arrays and know nothing of pandas, patsy or statsmodels."""
