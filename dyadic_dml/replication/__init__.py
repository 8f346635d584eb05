"""Replications of the paper's two tables."""
