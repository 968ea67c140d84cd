-- Who is in the design, and whether the counts and weights are sound.
SELECT
    coalesce(sum(n), 0) AS people,
    coalesce(sum(n) FILTER (w IS NULL), 0) AS without_weight,
    coalesce(sum(n) FILTER (w IS NOT NULL AND NOT in_population), 0) AS outside,
    coalesce(sum(n) FILTER (w IS NOT NULL AND in_population AND NOT in_phase_two), 0) AS phase_one_only,
    coalesce(sum(n) FILTER (w IS NOT NULL AND in_population AND NOT placed), 0) AS unplaced,
    count(*) FILTER (n IS NULL OR n < 0 OR n <> floor(n)) AS bad_counts,
    min(w) AS least_weight,
    max(w) AS greatest_weight
FROM $weighted
