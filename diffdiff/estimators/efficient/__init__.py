"""The efficient estimator of Chen, Sant'Anna and Xie (2025).

Read `efficient_did` for the fit and `moments` for each cell's estimates. Without covariates, `unconditional`
combines them. With covariates `conditional` does, from these steps:

    sieve          the spline bases
    nuisances      the outcome models and the ratios of propensities
    overlap        which of them a cohort needs, and who is trimmed
    local_weights  each unit's weights on the moments
    generated      the estimates and their scores
"""
