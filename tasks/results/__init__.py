"""What a run produces: its tables' columns, and coded notes and flags."""
