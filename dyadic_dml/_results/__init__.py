"""What a fit returns: tests, predictions and summaries. It may import `_postestimation` and below."""
