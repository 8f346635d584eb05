"""Data for the free-trade-agreement application: read, downloaded or generated.

It imports nothing that fits a model.
"""

from .load import load_fta
from .records import FTAData

__all__ = ["FTAData", "load_fta"]
