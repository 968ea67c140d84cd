-- Rows to a Parquet file, in their order.
COPY (
$select
) TO $target (FORMAT parquet, ROW_GROUP_SIZE $rows)
