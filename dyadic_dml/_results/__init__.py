"""What a fit returns: tests, predictions and summaries."""
