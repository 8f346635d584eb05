"""What is estimated after a fit. It may import `_estimators` and below."""
