"""Groups of disks that are repaired, over a long mission."""

from __future__ import annotations

import math

import numpy as np
from scipy import stats

from generated.solving import Made, any_of, at_least, count, within


def mirrors() -> Made:
    """16 pairs whose rebuilds take a log-normal or a uniform time. Each is solved as a renewal process, on a grid."""
    edges, times = (np.arange((1 << 19) + 1) - 0.5).clip(0) * 0.05, np.arange(1 << 19) * 0.05
    text, chances, damping = "sta\n", [], np.exp(-times * 5 / 8760)  # which keeps the transform from wrapping round
    for n in range(16):
        rate, (delay, law) = 2e-7 * (1 + n % 5), [
            (f"lognormal({1 + n / 10}, 0.6)", stats.lognorm(0.6, scale=math.exp(1 + n / 10))),
            (f"uniform(2, {6 + n})", stats.uniform(2, 4 + n)),
        ][n % 2]  # fmt: skip
        text += f"""module p{n} d{n} : [0..2]; x{n} : clock; y{n} : clock;
          life{n} : double init exponential({2 * rate}); fix{n} : double init {delay};
          [] d{n}=0 & x{n}>=life{n} -> (d{n}'=1)&(x{n}'=0)&(y{n}'=0)&(life{n}'=exponential({rate}))&(fix{n}'={delay});
          [] d{n}=1 & x{n}>=life{n} -> (d{n}'=2);
          [] d{n}=1 & y{n}>=fix{n} -> (d{n}'=0)&(x{n}'=0)&(life{n}'=exponential({2 * rate})); endmodule\n"""
        lasts = np.exp(-rate * times)
        laws = np.diff(-np.expm1(-2 * rate * edges)), np.diff(law.cdf(edges)) * lasts
        first, rebuilt, lost = (
            np.fft.rfft(x * damping) for x in (*laws, np.diff(edges) * rate * lasts * law.sf(times))
        )
        chances.append((np.fft.irfft(first * lost / (1 - first * rebuilt)) / damping)[: 8760 * 20].sum())
    return text, f"P=? [ F<=8760 {' | '.join(f'd{n}=2' for n in range(16))} ]", any_of(chances)


def cooled() -> Made:
    """30 disks fail 60 times as fast while three of four coolers are down, which carries half of the answer."""
    text = "ctmc\nformula hot = c0+c1+c2+c3>=3;\n"
    parts = [(f"c{n}", "2e-4", 0.2) for n in range(4)]
    parts += [(f"f{n}", f"{1e-3 * (1 + n % 2)}*(hot ? 60 : 1)", (0.5, 0.8)[n % 2]) for n in range(30)]
    for x, fails, repair in parts:
        text += (
            f"module m{x} {x} : [0..1]; [] {x}=0 -> {fails} : ({x}'=1); [] {x}=1 -> {repair} : ({x}'=0); endmodule\n"
        )

    def moves(c: int, a: int, b: int) -> list[tuple[float, tuple[int, ...]]]:
        rate = 1e-3 * (60 if c >= 3 else 1)
        ups = [((4 - c) * 2e-4, (c + 1, a, b)), ((15 - a) * rate, (c, a + 1, b)), ((15 - b) * 2 * rate, (c, a, b + 1))]
        return [*ups, (0.2 * c, (c - 1, a, b)), (0.5 * a, (c, a - 1, b)), (0.8 * b, (c, a, b - 1))]

    down = "+".join(f"f{n}" for n in range(30))
    return text, f"P=? [ F<=300 {down}>=6 ]", within((0, 0, 0), moves, lambda c, a, b: a + b >= 6, 300)


def scrubbed() -> Made:
    """Ten arrays gather unseen errors between scrubs. One is lost with three faults at once, and two must be."""
    text, chances = "ctmc\n", []
    for n in range(10):
        disks, rot, scrub, fix = 6 + 2 * (n % 3), 2e-5 * (1 + n % 4), 1 / (100 + 40 * n), 0.04 + 0.01 * n
        text += f"""module a{n} d{n} : [0..3]; e{n} : [0..3];
          [] d{n}+e{n}<3 -> ({disks}-d{n})*4e-6*(1+d{n}) : (d{n}'=d{n}+1);
          [] d{n}+e{n}<3 & e{n}<2 -> {rot} : (e{n}'=e{n}+1);
          [] d{n}+e{n}<3 & d{n}>0 -> {fix} : (d{n}'=d{n}-1); [] d{n}=0 & e{n}>0 -> {scrub} : (e{n}'=0); endmodule\n"""

        def moves(d: int, e: int, disks=disks, rot=rot, scrub=scrub, fix=fix) -> list[tuple[float, tuple[int, ...]]]:
            faults = [((disks - d) * 4e-6 * (1 + d), (d + 1, e)), (rot * (e < 2), (d, e + 1))]
            return [*faults, (fix * (d > 0), (d - 1, e)), (scrub * (d == 0 and e > 0), (0, 0))]

        chances.append(within((0, 0), moves, lambda d, e: d + e >= 3, 20_000))
    return text, f"P=? [ F<=20000 {count(f'd{n}+e{n}>=3' for n in range(10))}>=2 ]", at_least(2, chances)


def worn() -> Made:
    """60 units wear out in three stages, are serviced on the way, and are soon replaced. Ten are down at once."""
    text = "ctmc\n"
    for n in range(60):
        text += f"""module u{n} s{n} : [0..3]; [] s{n}<3 -> 0.04 : (s{n}'=s{n}+1);
          [] s{n}>0 -> (s{n}=3 ? 0.8 : 0.1) : (s{n}'=0); endmodule\n"""

    def moves(a: int, b: int, c: int) -> list[tuple[float, tuple[int, ...]]]:
        wear = [(60 - a - b - c, (a + 1, b, c)), (a, (a - 1, b + 1, c)), (b, (a, b - 1, c + 1))]
        care = [(0.1 * a, (a - 1, b, c)), (0.1 * b, (a, b - 1, c)), (0.8 * c, (a, b, c - 1))]
        return [(0.04 * units, state) for units, state in wear] + care

    down = count(f"s{n}=3" for n in range(60))
    return text, f"P=? [ F<=50 {down}>=10 ]", within((0, 0, 0), moves, lambda a, b, c: c >= 10, 50)


MAKERS = mirrors, cooled, scrubbed, worn
