-- Number the strata and PSUs of the whole design, which no `where` or subgroup shrinks.
CREATE TEMP VIEW ${name}_design AS
SELECT *, $stratum_columns, $psu_columns FROM $weighted WHERE w IS NOT NULL AND n > 0 AND placed;

-- Only PSUs of several people get a number. The others are pooled, as their sums of w and w² suffice.
CREATE TEMP TABLE ${name}_clusters AS
SELECT $stratum_keys, $psu_keys, sum(n) AS members, row_number() OVER (ORDER BY $stratum_keys, $psu_keys) - 1 AS cluster
FROM ${name}_design
WHERE psu_0 IS NOT NULL
GROUP BY $stratum_keys, $psu_keys
HAVING sum(n) > 1;

CREATE TEMP TABLE ${name}_strata AS
SELECT $stratum_keys, row_number() OVER (ORDER BY $stratum_keys) - 1 AS stratum, people - coalesce(merged, 0) AS psus
FROM (SELECT $stratum_keys, sum(n) AS people FROM ${name}_design GROUP BY ALL)
LEFT JOIN (SELECT $stratum_keys, sum(members - 1) AS merged FROM ${name}_clusters GROUP BY ALL) USING ($stratum_keys);

CREATE TEMP VIEW $name AS
SELECT design.*, stratum, coalesce(cluster, -1) AS cluster
FROM ${name}_design AS design
JOIN ${name}_strata USING ($stratum_keys)
LEFT JOIN ${name}_clusters USING ($stratum_keys, $psu_keys)
