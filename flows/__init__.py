"""Prefect flows, schedules and Dask. No other folder imports Prefect."""

import os

# Prefect's client reads this as it is imported, so it is set before any module here can import it.
os.environ.setdefault("DO_NOT_TRACK", "1")
