"""From dates and covariates to the regressors of a fit."""
