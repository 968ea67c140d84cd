-- An example of each way that a column writes numbers: 1,5; 1.234, which may be thousands; and 1.5.
SELECT
    min(text) FILTER (regexp_full_match(text, $comma)),
    min(text) FILTER (regexp_full_match(text, $thousands)),
    min(text) FILTER (regexp_full_match(text, $point) AND NOT regexp_full_match(text, $thousands))
FROM (SELECT DISTINCT $text AS text FROM $scan)
