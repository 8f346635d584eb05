"""Fits without a penalty or a split. It may import `_inference`, `_fixef` and below."""
