-- Each replicate's weights, summed exactly by cell, covariate pattern and outcome.
SELECT $sums FROM members GROUP BY cell, covariate, is_case ORDER BY cell, covariate, is_case
