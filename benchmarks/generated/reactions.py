"""Reaction networks and populations."""

from __future__ import annotations

import math

from generated.solving import Made, within

Steps = list[tuple[float, tuple[int, ...]]]


def burst() -> Made:
    """A product is 2,000 times likelier to reach its mark through a surge of its activator than on its own."""
    text = """ctmc
      module activator x : [0..60]; [] x<60 -> 2 : (x'=x+1); [] x>0 -> x : (x'=x-1); endmodule
      module product y : [0..40];
        [] y<40 -> 5+200*pow(x/24, 12)/(1+pow(x/24, 12)) : (y'=y+1); [] y>0 -> y : (y'=y-1); endmodule"""

    def moves(x: int, y: int) -> Steps:
        made = 5 + 200 * (x / 24) ** 12 / (1 + (x / 24) ** 12)
        return [(2 * (x < 60), (x + 1, y)), (x, (x - 1, y)), (made, (x, y + 1)), (y, (x, y - 1))]

    return text, "P=? [ F<=20 y=40 ]", within((0, 0), moves, lambda x, y: y == 40, 20)


def extinction() -> Made:
    """An infection dies out in all of four herds."""
    text, chances = "ctmc\n", []
    for n in range(4):
        size, spread = 30 + 6 * n, 2.2 - 0.1 * n
        text += f"""module herd{n} i{n} : [0..{size}] init {size // 2}; [] i{n}>0 -> i{n} : (i{n}'=i{n}-1);
          [] i{n}>0 & i{n}<{size} -> {spread}*i{n}*({size}-i{n})/{size} : (i{n}'=i{n}+1); endmodule\n"""

        def moves(i: int, size: int = size, spread: float = spread) -> Steps:
            return [(spread * i * (size - i) / size, (i + 1,)), (i, (i - 1,))]

        chances.append(within((size // 2,), moves, lambda i: i == 0, 10))
    return text, "P=? [ F<=10 i0+i1+i2+i3=0 ]", math.prod(chances)


def repressed() -> Made:
    """A toxin is made only while the dimers of a repressor are scarce."""
    text = """ctmc
      module repressor m : [0..70] init 12; d : [0..70] init 14;
        [] m<70 -> 10 : (m'=m+1); [] m>0 -> 0.5*m : (m'=m-1); [] d>0 -> 0.15*d : (d'=d-1);
        [] m>1 & d<70 -> 0.05*m*(m-1) : (m'=m-2)&(d'=d+1); [] d>0 & m<69 -> 0.3*d : (m'=m+2)&(d'=d-1); endmodule
      module gene t : [0..18]; [] t<18 -> 0.4+25/(1+d*d*d) : (t'=t+1); [] t>0 -> 0.6*t : (t'=t-1); endmodule"""

    def moves(m: int, d: int, t: int) -> Steps:
        """Above 45, either count has a chance of less than 1e-9, and does not help the toxin."""
        single = [(10 * (m < 45), (m + 1, d, t)), (0.5 * m, (m - 1, d, t)), (0.15 * d, (m, d - 1, t))]
        pairs = [(0.05 * m * (m - 1) * (d < 45), (m - 2, d + 1, t)), (0.3 * d * (m < 44), (m + 2, d - 1, t))]
        return [*single, *pairs, (0.4 + 25 / (1 + d**3), (m, d, t + 1)), (0.6 * t, (m, d, t - 1))]

    return text, "P=? [ F<=8 t=18 ]", within((12, 14, 0), moves, lambda m, d, t: t == 18, 8)


MAKERS = burst, extinction, repressed
