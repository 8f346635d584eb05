"""The cross-fitting engine. It may import `_scores`, `_inference` and below."""
