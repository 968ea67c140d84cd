-- A double, with NaN and the codes of `missing` as NULL. pandas reads a transport file's zero as 5.397605e-79.
CASE WHEN $value IN ($codes) THEN NULL WHEN abs($value) BETWEEN 5.39e-79 AND 5.41e-79 THEN 0 ELSE $value END
