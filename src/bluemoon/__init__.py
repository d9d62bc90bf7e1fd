"""Probabilities of rare events, with honest intervals and no tuning.

The names in `__all__` are the whole public interface. Every submodule is private.
"""

from bluemoon.api import (
    check,
    estimate_many,
    expectation_bounds,
    failure_bounds,
    failure_probability,
    from_moments,
    network_risk,
    reach_probability,
)
from bluemoon.errors import BluemoonError, FunctionError, InvalidInputError, UnsupportedError
from bluemoon.results import Bounds, EventResult, FlowResult, FunctionResult, Result, Results

__all__ = [
    "BluemoonError", "Bounds", "EventResult", "FlowResult", "FunctionError", "FunctionResult", "InvalidInputError",
    "Result", "Results", "UnsupportedError", "check", "estimate_many", "expectation_bounds", "failure_bounds",
    "failure_probability", "from_moments", "network_risk", "reach_probability",
]  # fmt: skip
