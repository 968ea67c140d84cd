-- The first few values of an outcome in the population.
SELECT DISTINCT $outcome FROM $weighted WHERE in_population AND w IS NOT NULL AND n > 0 AND $outcome IS NOT NULL
ORDER BY 1 LIMIT 1000
