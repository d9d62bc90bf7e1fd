"""Credit and insurance."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import stats

from generated.solving import Made, law_of_sum, within


def reserves() -> Made:
    """Twenty lines have ordinary claims. A storm takes four rare steps that cost nothing, and is the likelier way."""
    lines = [(1 + n % 3, 0.05 * (1 + n % 4)) for n in range(20)]
    text = "ctmc\nmodule storm s : [0..4]; k : [0..60]; [] s<4 -> 3e-4 : (s'=s+1);"
    text += " [] s=4 & k<60 -> 150 : (k'=k+1); endmodule\n"
    for n, (_, rate) in enumerate(lines):
        text += f"module line{n} c{n} : [0..60]; [] c{n}<60 -> {rate} : (c{n}'=c{n}+1); endmodule\n"
    law = law_of_sum((size, stats.poisson.pmf(range(60), rate)) for size, rate in lines)

    def storm(least: int) -> float:
        return within(
            (0, 0), lambda s, k: [(3e-4, (s + 1, 0)) if s < 4 else (150, (4, k + 1))], lambda s, k: k >= least, 1
        )

    loss = "+".join(f"{size}*c{n}" for n, (size, _) in enumerate(lines))
    return text, f"P=? [ F<=1 k+{loss}>=60 ]", law[60:].sum() + sum(law[n] * storm(60 - n) for n in range(60))


def claims() -> Made:
    """Twelve log-normal claims, any one of which may be the huge one. Their laws are convolved on a grid."""
    edges = (np.arange(20_002) - 0.5).clip(0) * 0.02
    text, law, beyond = "sta\nmodule book n : [0..12]; s : double init 0;\n", np.eye(1, 20_001)[0], 0.0
    for n in range(12):
        mean, deviation = 0.1 * (n % 4), 0.7 + 0.03 * n
        text += f"  [] n={n} -> (n'=n+1)&(s'=s+lognormal({mean}, {deviation}));\n"
        tail = stats.lognorm(deviation, scale=math.exp(mean)).sf
        beyond += law @ tail(edges[-1] - np.arange(len(law)) * 0.02)
        law = np.convolve(law, -np.diff(tail(edges)))[: len(law)]
    return text + "endmodule", f"P=? [ F s>{edges[-1]} ]", beyond


def ratings() -> Made:
    """30 borrowers change their ratings together, for eight quarters of an economy that may turn bad."""
    loans = [(1 + n % 5, 0.004 * (1 + n % 3), 0.01 * (1 + n % 4), int(n % 6 == 0)) for n in range(30)]
    text = """dtmc module economy bad : [0..1];
      [q] bad=0 -> 0.98 : true + 0.02 : (bad'=1); [q] bad=1 -> 0.6 : true + 0.4 : (bad'=0); endmodule\n"""
    for n, (_, slips, fails, first) in enumerate(loans):
        a, b = f"{slips}*(1+2*bad)", f"{fails}*(1+2*bad)"
        text += f"""module o{n} r{n} : [0..2] init {first}; [q] r{n}=2 -> true;
          [q] r{n}=0 -> {a} : (r{n}'=1) + {a}/20 : (r{n}'=2) + 1-1.05*{a} : true;
          [q] r{n}=1 -> {b} : (r{n}'=2) + 0.1 : (r{n}'=0) + 0.9-{b} : true; endmodule\n"""
    exact = 0.0
    for path in ((0, *rest) for rest in itertools.product((0, 1), repeat=7)):
        parts = []
        for size, slips, fails, first in loans:
            law = np.eye(3)[first]
            for a, b in ((slips * (1 + 2 * bad), fails * (1 + 2 * bad)) for bad in path):
                law = law @ np.array([[1 - 1.05 * a, a, a / 20], [0.1, 0.9 - b, b], [0, 0, 1]])
            parts.append((size, [1 - law[2], law[2]]))
        chance = math.prod([[0.98, 0.02], [0.4, 0.6]][old][new] for old, new in itertools.pairwise(path))
        exact += chance * law_of_sum(parts)[44:].sum()
    loss = "+".join(f"(r{n}=2 ? {size} : 0)" for n, (size, *_) in enumerate(loans))
    return text, f"P=? [ F<=8 {loss}>=44 ]", exact


def contagion() -> Made:
    """48 firms in three sectors. Each default strains its own sector, and a bank that fails strains them all."""
    sectors, text = [(24, 0.004, 1), (16, 0.002, 2), (8, 0.0005, 4)], "ctmc\n"
    for s, (firms, rate, _) in enumerate(sectors):
        text += f"formula n{s} = {'+'.join(f'f{s}_{n}' for n in range(firms))};\n"
        for x in (f"f{s}_{n}" for n in range(firms)):
            text += f"module m{x} {x} : [0..1]; [] {x}=0 -> {rate}*(1+0.8*n{s}+3*n2) : ({x}'=1); endmodule\n"

    def moves(*down: int) -> list[tuple[float, tuple[int, ...]]]:
        return [
            ((firms - down[s]) * rate * (1 + 0.8 * down[s] + 3 * down[2]), (*down[:s], down[s] + 1, *down[s + 1 :]))
            for s, (firms, rate, _) in enumerate(sectors)
        ]

    return text, "P=? [ F<=2 n0+2*n1+4*n2>=36 ]", within((0, 0, 0), moves, lambda a, b, c: a + 2 * b + 4 * c >= 36, 2)


MAKERS = reserves, claims, ratings, contagion
