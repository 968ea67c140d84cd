-- Each stratum's value of `fpc`, at its least and its greatest. A missing one counts as −1.
SELECT min(coalesce($fpc, -1)) AS least, max(coalesce($fpc, -1)) AS greatest FROM $sample GROUP BY stratum ORDER BY stratum
