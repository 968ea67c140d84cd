-- A wide table's rows as cases, then again as controls. The column of cases becomes the count of both.
CREATE OR REPLACE TABLE $people AS
SELECT wide.* REPLACE (is_case::DOUBLE AS $outcome, if(is_case = 1, $cases, $controls) AS $cases)
FROM $people AS wide, (VALUES (1), (0)) AS sides(is_case)
ORDER BY is_case DESC, wide.rowid
