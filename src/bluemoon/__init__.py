"""Probabilities of rare events, with honest intervals and no tuning.

The names in `__all__` are the whole public interface. Every submodule is private.
"""

from bluemoon.api import check, reach_probability
from bluemoon.errors import BluemoonError, InvalidInputError, UnsupportedError
from bluemoon.results import Result, Results

__all__ = ["BluemoonError", "InvalidInputError", "Result", "Results", "UnsupportedError", "check", "reach_probability"]
