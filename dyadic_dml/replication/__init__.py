"""Replications of the paper's two tables. It may import everything else."""

from ._fta_data import FTAData, load_fta
from ._table1 import simulation_table
from ._table2 import FTATable, fta_table

__all__ = ["FTAData", "FTATable", "fta_table", "load_fta", "simulation_table"]
