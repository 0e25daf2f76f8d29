"""The estimator of de Chaisemartin, Ciccia, D'Haultfœuille and Knau, for when all units adopt at once."""
