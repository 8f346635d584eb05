"""Data for the free-trade-agreement application: read, downloaded or generated."""

from .load import load_fta
from .records import FTAData

__all__ = ["FTAData", "load_fta"]
