-- An example of each way that a column writes numbers: 1,5; 1.234, which may be thousands; 1.5;
-- and 1.234.567 or 1 234, which can only be thousands.
SELECT
    min(text) FILTER (regexp_full_match(text, $comma)),
    min(text) FILTER (regexp_full_match(text, $thousands)),
    min(text) FILTER (regexp_full_match(text, $point) AND NOT regexp_full_match(text, $thousands)),
    min(text) FILTER (regexp_full_match(text, $thousands) AND NOT regexp_full_match(text, $point))
FROM (SELECT DISTINCT $text AS text FROM $scan)
