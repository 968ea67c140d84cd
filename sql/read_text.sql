-- Delimited text, all as text and with nothing guessed: the type sniffer sees only a sample,
-- and would round a weight of 1.6 that follows 50,000 whole ones.
SELECT $chosen
FROM read_csv(
    $path, columns = {$columns}, delim = $delimiter, header = $header, quote = '"', escape = '"',
    auto_detect = false, strict_mode = true, compression = 'none', hive_partitioning = false
)
