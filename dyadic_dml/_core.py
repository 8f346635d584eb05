"""Keeps old pickles opening: format 1 names three public classes by modules that were here."""

import importlib
import sys

for _module in ("postlasso", "sample", "score"):
    sys.modules[f"{__name__}.{_module}"] = importlib.import_module(__package__ or "")
