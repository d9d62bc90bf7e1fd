"""Fault trees and networks without repair."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import stats

from generated.solving import Made, any_of, at_least, count, event, within


def lives() -> Made:
    """48 parts whose lives follow five laws."""
    text, chances = "sta\n", []
    for n in range(48):
        s = 1 + n % 7 / 4
        delay, law = [
            (f"weibull(1.7, {2500 * s})", stats.weibull_min(1.7, scale=2500 * s)),
            (f"lognormal({7 + s / 3}, 1.0)", stats.lognorm(1.0, scale=math.exp(7 + s / 3))),
            (f"gamma(2.5, {0.003 / s})", stats.gamma(2.5, scale=s / 0.003)),
            (f"uniform(50, {9000 * s})", stats.uniform(50, 9000 * s - 50)),
            (f"exponential({3e-5 * s})", stats.expon(scale=1 / (3e-5 * s))),
        ][n % 5]
        text += f"module m{n} f{n} : bool; x{n} : clock; d{n} : double init {delay};\n"
        text += f"  [] !f{n} & x{n}>=d{n} -> (f{n}'=true); endmodule\n"
        chances.append(law.cdf(100))
    trains = " & ".join(f"(f{n}|f{n + 1}|f{n + 2}|f{n + 3})" for n in range(16, 40, 4))
    top = f"{count(f'f{n}' for n in range(16))}>=6 | ({trains}) | (f40&f41&f42&f43) | (f44&f45&f46&f47)"
    ways = [at_least(6, chances[:16]), math.prod(any_of(chances[n : n + 4]) for n in range(16, 40, 4))]
    return text, f"P=? [ F<=100 {top} ]", any_of([*ways, math.prod(chances[40:44]), math.prod(chances[44:])])


def layered() -> Made:
    """Its gates are modules, so the target names only the last of them. Their delays of 1e-6 are left out."""
    rates, cuts = [1e-3 * (1 + n % 7) for n in range(60)], [(0, 2, 1), (3, 5), (4, 6, 8, 10), (7, 9)]
    text, chances = "ctmc\n" + "".join(event(f"f{n}", rate) for n, rate in enumerate(rates)), []

    def gate(name: str, trigger: str) -> str:
        return event(name, 1e6).replace(" ->", f" & ({trigger}) ->")

    for g in range(12):
        inputs = [f"f{n}" for n in range(5 * g, 5 * g + 5)]
        text += gate(f"g{g}", f"{count(inputs)}>=2" if g % 2 else "|".join(inputs))
        chances.append(at_least(1 + g % 2, -np.expm1(-np.array(rates[5 * g : 5 * g + 5]))))
    text += "".join(gate(f"c{n}", "&".join(f"g{g}" for g in cut)) for n, cut in enumerate(cuts))
    exact = any_of(math.prod(chances[g] for g in cut) for cut in cuts)
    return text + gate("down", "c0|c1|c2|c3"), "P=? [ F<=1 down ]", exact


def mesh() -> Made:
    """Nine layers of five nodes, each reached over three links. The law of a layer follows from that of the last."""
    text, law = "ctmc\n" + "".join(f"formula n0_{n} = true;\n" for n in range(5)), np.eye(32)[31]
    bits, link = np.arange(32)[:, None] >> np.arange(5) & 1, 0
    for layer in range(1, 10):
        cut_off = np.ones((32, 5))
        for node in range(5):
            routes = []
            for source in (node, (node + 1) % 5, (node + 2 + layer % 2) % 5):
                text += event(f"b{link}", rate := 4e-3 * (1 + link % 4))
                routes.append(f"(n{layer - 1}_{source} & !b{link})")
                cut_off[:, node] *= np.where(bits[:, source], -math.expm1(-rate), 1)
                link += 1
            text += f"formula n{layer}_{node} = {' | '.join(routes)};\n"
        law = law @ np.where(bits[None], 1 - cut_off[:, None], cut_off[:, None]).prod(axis=2)
    return text, "P=? [ F<=1 !(n9_0 | n9_2) ]", law[(bits[:, 0] | bits[:, 2]) == 0].sum()


def ordered() -> Made:
    """20 units fail if a valve sticks before two pumps have failed, or a sensor drifts twice. Five must do so."""
    text, chances = "ctmc\n", []

    def moves(rates: tuple[float, ...], stuck: int, pumps: int, drifts: int) -> list[tuple[float, tuple[int, ...]]]:
        valve, pump, sensor = rates
        steps = [
            (valve * (not stuck and pumps < 2), (1, pumps, drifts)),
            ((2 - pumps) * pump, (stuck, pumps + 1, drifts)),
        ]
        return [*steps, (sensor, (stuck, pumps, drifts + 1))]

    for n in range(20):
        valve, pump, sensor = rates = 2e-4 * (1 + n % 3), 1e-3 * (1 + n % 4), 3e-4 * (1 + n % 5)
        text += f"""module u{n} v{n} : bool; p{n} : [0..2]; s{n} : [0..2];
          [] !v{n} & p{n}<2 -> {valve} : (v{n}'=true); [] p{n}<2 -> (2-p{n})*{pump} : (p{n}'=p{n}+1);
          [] s{n}<2 -> {sensor} : (s{n}'=s{n}+1); endmodule\n"""
        chances.append(within((0, 0, 0), functools.partial(moves, rates), lambda v, p, s: (v and p == 2) or s == 2, 50))
    failed = count(f"(v{n} & p{n}=2) | s{n}=2" for n in range(20))
    return text, f"P=? [ F<=50 {failed}>=5 ]", at_least(5, chances)


def divisions() -> Made:
    """All of four divisions are lost. Each can be in four ways, from a single rare event to a long count."""
    text, lost, chances = "ctmc\n", [], []
    for d in range(4):
        ways = {"a": [3e-2] * 3, "b": [2e-5 * (1 + d)], "c": [0.2] * 4 + [1e-6]}
        text += "".join(event(f"{x}{d}_{n}", rate) for x, rates in ways.items() for n, rate in enumerate(rates))
        text += f"module counter{d} k{d} : [0..9]; [] k{d}<9 -> 1.5 : (k{d}'=k{d}+1); endmodule\n"
        cuts = ["&".join(f"{x}{d}_{n}" for n in range(len(rates))) for x, rates in ways.items()]
        lost.append(f"({' | '.join(cuts)} | k{d}=9)")
        all_fail = [np.prod(-np.expm1(-np.array(rates))) for rates in ways.values()]
        chances.append(any_of([*all_fail, stats.poisson.sf(8, 1.5)]))
    return text, f"P=? [ F<=1 {' & '.join(lost)} ]", math.prod(chances)


MAKERS = lives, layered, mesh, ordered, divisions
