-- The first row that meets a condition, counted from 1, and a value from it.
SELECT rowid + 1, $value FROM $people WHERE $condition ORDER BY rowid LIMIT 1
