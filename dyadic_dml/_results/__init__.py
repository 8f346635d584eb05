"""What a fit returns: tests, predictions and summaries. It may import `_estimands` and below."""
