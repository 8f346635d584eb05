"""The lasso: its penalty, working set and engines. It may import `_glm` and below."""
