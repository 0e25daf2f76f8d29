"""The estimators of de Chaisemartin and D'Haultfœuille, for treatments that switch or are not binary."""
