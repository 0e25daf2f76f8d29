"""From scores to a covariance, and from a covariance to tests and bands."""
