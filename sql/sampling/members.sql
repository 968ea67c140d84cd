-- The people who enter a fit, with their cell and covariate pattern.
CREATE OR REPLACE TEMP VIEW members AS
SELECT people.*, cell, covariate, $case AS is_case
FROM (SELECT *, 0 AS everyone FROM $sample WHERE $member) AS people
JOIN cells USING ($by)
JOIN covariates USING ($columns)
