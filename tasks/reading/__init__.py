"""From users' files to one DuckDB table."""
