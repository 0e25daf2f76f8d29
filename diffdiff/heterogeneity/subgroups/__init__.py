"""One estimator in each of several subgroups, and the covariance between their effects."""
