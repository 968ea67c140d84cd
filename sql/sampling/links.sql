-- Totals by cell, stratum, PSU, covariate pattern and outcome: all that the fits and their variances need.
-- Weights are summed as 128-bit integers, so the order in which threads add them changes no bit.
SELECT
    cell::INTEGER AS cell,
    stratum::INTEGER AS stratum,
    cluster::INTEGER AS cluster,
    covariate::INTEGER AS covariate,
    is_case,
    sum(n) AS n,
    sum($exact_weight)::DOUBLE AS weight,
    sum($exact_squares)::DOUBLE AS squares
FROM members
GROUP BY cell, stratum, cluster, covariate, is_case, $split
ORDER BY cell, stratum, cluster, covariate, is_case, $split
