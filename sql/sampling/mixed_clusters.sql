-- Whether any cluster holds both a case and a control.
SELECT count(*) > 0
FROM (SELECT 1 FROM $weighted WHERE w IS NOT NULL AND n > 0 AND placed GROUP BY $psu HAVING min($case) <> max($case))
