"""Probabilities of rare events, with honest intervals and no tuning.

The names in `__all__` are the whole public interface. Every submodule is private.
"""

from bluemoon.api import check, estimate_many, network_risk, reach_probability
from bluemoon.errors import BluemoonError, InvalidInputError, UnsupportedError
from bluemoon.results import EventResult, FlowResult, Result, Results

__all__ = [
    "BluemoonError", "EventResult", "FlowResult", "InvalidInputError", "Result", "Results", "UnsupportedError",
    "check", "estimate_many", "network_risk", "reach_probability",
]  # fmt: skip
