"""Least squares and logit, from sums that add up over chunks."""
