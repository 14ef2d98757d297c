"""The null model: how a trait depends on covariates and strata when no gene matters."""
