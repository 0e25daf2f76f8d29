"""Estimators that are one regression: two groups, two-way fixed effects, and event studies."""
