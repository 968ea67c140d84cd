"""Population attributable fractions with correct intervals. docs/python.md describes this API."""

from pafflow._version import __version__
from pafflow.api import estimate, run
from pafflow.errors import PafflowError

__all__ = ["PafflowError", "__version__", "estimate", "run"]
