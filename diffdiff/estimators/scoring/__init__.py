"""`score`: how well the model behind an estimator predicts outcomes that no treatment has touched."""
