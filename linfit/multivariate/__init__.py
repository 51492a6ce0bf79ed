"""Several responses on one design: multivariate tests, and the within-subject analysis of variance."""
