"""The triply robust panel estimator."""
