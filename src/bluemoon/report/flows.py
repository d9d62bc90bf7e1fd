"""The flows of a network as a table for its operator."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import Any

from bluemoon.report.terminal import WIDTH, figures, printable
from bluemoon.result_data import BoundsData, FlowData

_MOST_UPGRADES = 5


def _duration(minutes: float) -> str:
    return f"{minutes:,.0f}" if minutes >= 100 else f"{minutes:.2g}"


def _row(flow: FlowData) -> list[str]:
    causes = "; ".join(f"{' + '.join(cut['causes'])} ({cut['share']:.0%})" for cut in flow.cuts[:2])
    note = (
        "FAILS IN THE INTACT NETWORK"
        if flow.fails_intact
        else "never seen to fail"
        if flow.status == "not-observed"
        else causes
    )
    estimate, _, interval = figures(flow, most_digits=3).partition("  in ")
    nines = "" if flow.nines is None else f"{flow.nines:.1f}"
    unfinished = "*" * (flow.status != "converged")
    return [
        flow.property,
        estimate + unfinished,
        interval,
        nines,
        _duration(flow.minutes_a_year),
        str(flow.verdict or ""),
        note,
    ]


def upgrades(flows: Sequence[FlowData]) -> list[tuple[str, float]]:
    """The parts that take part in the largest shares of all lost traffic."""
    lost = Counter[str]()
    for flow, share in lost_traffic(flows):
        lost.update({each["cause"]: share * each["share"] for each in flow.upgrades})
    return [(name, share) for name, share in lost.most_common(_MOST_UPGRADES) if share > 0]


def lost_traffic(flows: Sequence[FlowData]) -> list[tuple[FlowData, float]]:
    """Each flow's share of what failures lose. If none has a demand, they count alike."""
    has_demands = any(flow.demand for flow in flows)
    risks = [
        (flow, (flow.demand if has_demands else 1) * (flow.estimate or 0.0)) for flow in flows if not flow.fails_intact
    ]
    whole = sum(risk for _, risk in risks)
    return [(flow, risk / whole) for flow, risk in risks if risk]


def table_of(answers: Sequence[Any]) -> tuple[list[FlowData], list[list[str]]]:
    """The flows, at their worst if they have bounds, and a row for each below a row of titles."""
    flows: list[Any] = [answer.upper if isinstance(answer, BoundsData) else answer for answer in answers]
    rows = [["flow", "probability", "interval", "nines", "min/year", "target", "likeliest causes"], *map(_row, flows)]
    if isinstance(answers[0], BoundsData):
        rows[0][1:3] = "at best", "interval", "at worst", "interval"
        for row, answer in zip(rows[1:], answers, strict=True):
            row[5] = "depends" if (answer.lower.verdict, answer.upper.verdict) == ("met", "missed") else row[5]
            row[1:1] = _row(answer.lower)[1:3]
    return flows, rows


def describe_reading(understood: Sequence[str], warnings: Sequence[str]) -> str:
    lines = [" ".join(understood), *(f"! {warning}" for warning in warnings)]
    return printable("\n".join(textwrap.fill(line, WIDTH, subsequent_indent="  ") for line in lines))


def describe_flows(answers: Sequence[Any]) -> str:
    flows, rows = table_of(answers)
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in zip(*columns, strict=True)]
    first, verdicts = flows[0], Counter(flow.verdict for flow in flows if flow.verdict)
    held = "All intervals hold together" if first.intervals == "joint" else "Each interval holds on its own"
    notes = [
        f"{held} with {100 * first.confidence:g}% confidence. {len(flows):,} flow{'s' * (len(flows) > 1)}, "
        f"{first.calls:,} failure cases routed, {first.seconds:.2f} s, seed {first.seed}."
    ]
    if first.at is not None:
        notes.append("Bounds come from a search, so are an inner approximation. All else is for the worst case.")
    if verdicts:
        notes.append("Targets: " + ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()) + ".")
    if best := upgrades(flows):
        notes.append("Upgrades that would save the most traffic: " + ", ".join(f"{n} ({s:.0%})" for n, s in best) + ".")
    if any(flow.status != "converged" for flow in flows):
        notes.append("* Stopped before the asked precision. A longer --time-limit would narrow the interval.")
    return printable("\n".join([*lines, "", *(textwrap.fill(note, WIDTH) for note in notes)]))
