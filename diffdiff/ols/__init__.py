"""Weighted least squares with absorbed fixed effects, as passes over chunks."""
