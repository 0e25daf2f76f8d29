"""The estimator of Callaway, Goodman-Bacon and Sant'Anna, for units that each adopt one dose."""
