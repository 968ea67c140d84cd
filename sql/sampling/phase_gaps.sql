-- A phase's people, those whom `where` or `by` cannot place, and those whom they keep.
SELECT
    sum(n),
    coalesce(sum(n) FILTER ($unknown), 0),
    coalesce(sum(n) FILTER (in_population AND NOT ($unknown)), 0)
FROM $weighted
WHERE $who
