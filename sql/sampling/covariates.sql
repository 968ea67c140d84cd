-- The distinct covariate patterns, with their counterfactual values, over all cells.
CREATE OR REPLACE TEMP TABLE covariates AS
SELECT *, row_number() OVER (ORDER BY $columns) - 1 AS covariate
FROM (SELECT DISTINCT $columns FROM $design WHERE $member)
