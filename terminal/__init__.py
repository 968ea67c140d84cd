"""What the commands show: progress and a run's summary."""
