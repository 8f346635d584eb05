"""Unpenalised fits with absorbed effects."""
