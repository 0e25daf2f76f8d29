"""The bias and coverage of every estimator, on simulated data. It writes the tables of docs/coverage.md."""
