-- Phase one's counts by outcome, cell and stratum.
SELECT $case, $keys, sum(n) FROM $weighted WHERE in_population AND n > 0 AND $known GROUP BY ALL ORDER BY ALL
