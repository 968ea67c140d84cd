-- One row for each combination of `by` values in the population, with who is left out of it.
-- Combinations with a missing value are no cell. They are numbered last, and only counted.
CREATE OR REPLACE TEMP TABLE cells AS
SELECT
    $by,
    $has_by AS is_cell,
    row_number() OVER (ORDER BY is_cell DESC, $by) - 1 AS cell,
    sum(n) AS people,
    coalesce(sum(n) FILTER (w = 0), 0) AS zero_weight,
    coalesce(sum(n) FILTER (w > 0 AND NOT ($complete)), 0) AS incomplete,
    [
        coalesce(sum($exact_weight) FILTER (lost), 0)::DOUBLE,
        coalesce(sum($exact_weight) FILTER (lost AND $case), 0)::DOUBLE,
        coalesce(sum($exact_weight) FILTER (lost AND $case IS NULL), 0)::DOUBLE
    ] AS lost_weight,
    list(DISTINCT $year) FILTER ($year IS NOT NULL) AS years,
    list(DISTINCT $year) FILTER ($year IS NOT NULL AND w > 0 AND $complete) AS analysed_years
FROM (SELECT *, 0 AS everyone, NOT ($has_by AND $complete) AS lost FROM $design)
WHERE in_population AND in_phase_two
GROUP BY $by
