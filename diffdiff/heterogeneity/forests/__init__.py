"""Honest forests of scikit-learn trees (Athey, Tibshirani and Wager 2019)."""
