"""Population attributable fractions with correct intervals."""

__version__ = "0.1.0"
