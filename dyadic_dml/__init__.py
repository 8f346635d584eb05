"""Double/debiased machine learning and robust inference for data on pairs."""
