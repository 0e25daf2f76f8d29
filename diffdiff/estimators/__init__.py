"""The estimators, by the design that they serve."""
