"""Doubly robust DiD with cross-fitted learners (Sant'Anna and Zhao 2020; Chang 2020)."""
