"""Prefect flows, schedules and Dask. No other folder imports Prefect."""
