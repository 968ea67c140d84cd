-- The people and rows of each imputation.
SELECT $imputation, coalesce(sum($count), 0), count(*) FROM $people GROUP BY 1 ORDER BY 1 LIMIT $most
