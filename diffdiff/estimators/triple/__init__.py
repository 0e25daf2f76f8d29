"""Triple differences: a unit is treated only if its group adopts and it is eligible."""
