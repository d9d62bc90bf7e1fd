"""What a run could not evaluate: it goes into the interval and a warning, or is refused if it matters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from bluemoon.errors import UnsupportedError
from bluemoon.problems.function.calls import shown
from bluemoon.problems.function.response import Response
from bluemoon.results import Result
from bluemoon.stats.estimate import UNDECIDED

_MOST_LOST = 0.01  # of the estimate, in tails that SciPy cannot give: a tenth of the default error
_FORMAT_1 = (
    "This checkpoint goes on with the search of an earlier release, which can miss a way to fail whose margin has "
    "other units than the rest. A new checkpoint gets the wider search."
)


def with_caveats(result: Result, response: Response) -> Result:
    assert result.estimate is not None and result.interval is not None
    notes = [note for note in result.warnings if not note.endswith(UNDECIDED)] + [_FORMAT_1] * response.plan.is_format_1
    (low, high), unknown = result.interval, 0.0
    for name, lost in response.inputs.lost_tails().items():
        if lost > _MOST_LOST * abs(result.estimate):
            raise UnsupportedError(
                f"the answer may lie in the last {lost:.1g} of the distribution of '{name}', where SciPy gives neither "
                "its quantiles, nor its tail, nor its density. Use a distribution whose logsf or logpdf is exact."
            )
        low, unknown = low - lost * response.is_probability, unknown + lost * response.is_probability
    if (point := response.nearest_undefined) is not None:
        values, distance = response.values(point[None])[0], float(np.linalg.norm(point))
        notes.append(
            f"The function gave no number at {response.undefined:,} point(s). The likeliest is {distance:.1f} "
            f"deviations out: it {response.function.fault(values)[0]} at {shown(response.inputs.named(values), 4)}. "
        )
        if response.plan.on_error == "fail":
            notes[-1] += "Such points count as failures."
        else:
            notes[-1] += "Such points count as failures for the upper end, and as safe for the estimate."
            unknown += min(float(ndtr(-distance)), _MOST_LOST * high)  # the samples have counted any more than that
    interval = (max(low, 0.0), min(high + unknown, 1.0)) if response.is_probability else (low, high)
    return replace(result, interval=interval, warnings=notes)
