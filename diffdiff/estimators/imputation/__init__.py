"""Two estimators on one engine: fit the untreated rows, predict the others, and average the gaps r."""
