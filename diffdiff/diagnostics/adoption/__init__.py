"""The tests that choose an estimator where all units adopt at once."""
