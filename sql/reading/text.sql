-- Delimited text, all as text and with nothing guessed: the type sniffer sees only a sample,
-- and would round a weight of 1.6 that follows 50,000 whole ones.
-- DuckDB lets a row have a field too many if the last is empty, which would shift its values. So one more
-- column is declared, rows are padded with NULL, nothing else is NULL, and the count of fields is checked here.
SELECT $chosen
FROM read_csv(
    $path, columns = {$columns, beyond: 'VARCHAR'}, delim = $delimiter, header = $header, quote = '"', escape = '"',
    auto_detect = false, strict_mode = true, null_padding = true, nullstr = chr(1), parallel = $parallel,
    compression = 'none', hive_partitioning = false
)
WHERE CASE WHEN $last IS NULL OR beyond IS NOT NULL OR $unnamed_values THEN error('ragged row') ELSE true END
