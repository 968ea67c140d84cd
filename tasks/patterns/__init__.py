"""From people to covariate-pattern totals, in SQL."""
