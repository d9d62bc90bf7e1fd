"""Queues and protocols."""

from __future__ import annotations

import functools

import numpy as np
from scipy import stats

from generated.solving import Made, any_of, at_least, law_of_sum, within

Steps = list[tuple[float, tuple[int, ...]]]


def lines() -> Made:
    """Six unlike tandems, some of which break down. Each overflows in a manner of its own."""
    text, chances, targets = "ctmc\n", [], []
    kinds = [(1, 3, 2.5, 24, 0, 1), (0.8, 2, 3, 29, 0.02, 0.9), (1.2, 1.8, 2.6, 27, 0, 1)]
    kinds += [(0.5, 4, 1.5, 19, 0, 1), (1, 5, 4, 23, 0.01, 1.6), (1.5, 3, 3, 31, 0, 1)]

    def moves(kind: tuple[float, ...], a: int, b: int, up: int) -> Steps:
        arrive, first, second, _, breaks, mends = kind
        jobs = [(arrive * (a < 40), (a + 1, b, up)), (first * (a > 0), (a - 1, b + 1, up))]
        return [*jobs, (second * up * (b > 0), (a, b - 1, up)), (breaks if up else mends, (a, b, 1 - up))]

    for n, kind in enumerate(kinds):
        arrive, first, second, room, breaks, mends = kind
        text += f"""module l{n} a{n} : [0..40]; b{n} : [0..{room}]; up{n} : bool init true;
          [] a{n}<40 -> {arrive} : (a{n}'=a{n}+1); [] a{n}>0 & b{n}<{room} -> {first} : (a{n}'=a{n}-1)&(b{n}'=b{n}+1);
          [] up{n} & b{n}>0 -> {second} : (b{n}'=b{n}-1);
          [] up{n} -> {breaks} : (up{n}'=false); [] !up{n} -> {mends} : (up{n}'=true); endmodule\n"""
        chances.append(within((0, 0, 1), functools.partial(moves, kind), lambda a, b, up, room=room: b == room, 40))
        targets.append(f"b{n}={room}")
    return text, f"P=? [ F<=40 {' | '.join(targets)} ]", any_of(chances)


def relay() -> Made:
    """40 packets cross six lossy hops, each of which tries five times. Two are lost."""
    text = "dtmc\nmodule s sent : [0..40]; hop : [0..6]; tries : [0..4]; phase : [0..2]; lost : [0..2];\n"
    chances = []
    for hop in range(6):
        data, ack = 0.01 * (1 + hop % 3), 0.004 * (1 + hop % 2)
        text += f"""[] phase=0 & hop={hop} & sent<40 -> {1 - data} : (phase'=1) + {data} : (phase'=2);
          [] phase=1 & hop={hop} -> {1 - ack} : (phase'=0)&(hop'=hop+1)&(tries'=0) + {ack} : (phase'=2);\n"""
        chances.append((data + (1 - data) * ack) ** 5)
    text += """[] phase=2 & tries<4 -> (phase'=0)&(tries'=tries+1);
      [] phase=2 & tries=4 -> (phase'=0)&(tries'=0)&(hop'=6)&(lost'=min(lost+1, 2));
      [] phase=0 & hop=6 & sent<40 -> (hop'=0)&(sent'=sent+1); endmodule"""
    return text, "P=? [ F lost=2 ]", at_least(2, [any_of(chances)] * 40)


def centre() -> Made:
    """Callers retry from an orbit when all of 16 agents are busy, and agents take breaks. The orbit fills."""
    text = "ctmc\nformula present = " + "+".join(f"a{n}" for n in range(16)) + ";\n"
    for n in range(16):
        leaves, returns = ((0.05, 1), (0.1, 0.7))[n % 2]
        text += f"module agent{n} a{n} : [0..1] init 1; [] a{n}=1 -> {leaves} : (a{n}'=0);"
        text += f" [] a{n}=0 -> {returns} : (a{n}'=1); endmodule\n"
    text += """module calls busy : [0..16]; orbit : [0..30];
      [] busy<present -> 6 : (busy'=busy+1); [] busy>=present & orbit<30 -> 6 : (orbit'=orbit+1);
      [] busy<present & orbit>0 -> 0.5*orbit : (busy'=busy+1)&(orbit'=orbit-1);
      [] busy>0 -> min(busy, present) : (busy'=busy-1); endmodule"""

    def moves(a: int, b: int, busy: int, orbit: int) -> Steps:
        is_free = busy < a + b
        calls = [(6, (a, b, busy + is_free, orbit + (not is_free))), (min(busy, a + b), (a, b, busy - 1, orbit))]
        calls += [(0.5 * orbit * is_free, (a, b, busy + 1, orbit - 1))]
        agents = [(0.05 * a, a - 1, b), (8 - a, a + 1, b), (0.1 * b, a, b - 1), (0.7 * (8 - b), a, b + 1)]
        return calls + [(rate, (x, y, busy, orbit)) for rate, x, y in agents]

    return text, "P=? [ F<=12 orbit=30 ]", within((8, 8, 0, 0), moves, lambda a, b, busy, orbit: orbit == 30, 12)


def overrun() -> Made:
    """A job of eight stages outlasts its watchdog. The laws of the stages are convolved on a grid."""
    stages = [
        ("lognormal(0, 0.5)", stats.lognorm(0.5)),
        ("exponential(1.2)", stats.expon(scale=1 / 1.2)),
        ("weibull(0.8, 0.3)", stats.weibull_min(0.8, scale=0.3)),
        ("uniform(1, 3)", stats.uniform(1, 2)),
    ] * 2
    text = f"sta\nmodule job stage : [0..8]; x : clock; d : double init {stages[0][0]};\n"
    for n, (delay, _) in enumerate([*stages[1:], stages[0]]):
        text += f"  [] stage={n} & x>=d -> (stage'={n + 1})&(x'=0)&(d'={delay});\n"
    text += (
        "endmodule\nmodule watchdog late : bool; all : clock; [] !late & stage<8 & all>=30 -> (late'=true); endmodule"
    )
    edges = (np.arange(16_001) - 0.5) * 0.005
    total = law_of_sum((1, -np.diff(law.sf(edges))) for _, law in stages)
    return text, "P=? [ F late ]", total[6001:].sum() + total[6000] / 2


def buckets() -> Made:
    """150 keys are hashed to 48 buckets of unequal reach, and one overflows. The counts are Poisson given their sum."""
    shares = (reaches := 1 + np.arange(48) % 4 / 3) / reaches.sum()
    branches = (f"{float(share)} : (b{n}'=min(b{n}+1, 24))&(keys'=keys+1)" for n, share in enumerate(shares))
    text = "dtmc\nmodule table keys : [0..150];" + "".join(f" b{n} : [0..24];" for n in range(48))
    text += f"\n  [] keys<150 -> {' + '.join(branches)}; endmodule"
    fits, overflows, counts = np.eye(151)[0], np.zeros(151), np.arange(151)
    for law in (stats.poisson.pmf(counts, 150 * share) for share in shares):
        overflows = (np.convolve(overflows, law) + np.convolve(fits, law * (counts >= 24)))[:151]
        fits = np.convolve(fits, law * (counts < 24))[:151]
    full = " | ".join(f"b{n}=24" for n in range(48))
    return text, f"P=? [ F {full} ]", overflows[150] / stats.poisson.pmf(150, 150)


MAKERS = lines, relay, centre, overrun, buckets
