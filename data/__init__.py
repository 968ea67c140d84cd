"""Example data. README.md gives the sources."""
