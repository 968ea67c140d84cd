-- One result table, copied into results.duckdb in its own row order.
CREATE TABLE $name AS FROM frame
