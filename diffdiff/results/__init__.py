"""What a fit returns: estimates, their aggregation, tables and plots."""
