"""Steps a second of plain simulation, beside rebop, on one core and on two."""

from __future__ import annotations

from common import EXAMPLES, goal, print_table, rebop_rate

import bluemoon as bm


def rate(workers: int) -> float:
    def once(seed: int) -> float:
        result = bm.check(
            EXAMPLES / "chemical.prism",
            "P=? [ F d>=400 ]",
            method="monte-carlo",
            rel_error=0.01,
            workers=workers,
            seed=seed,
        )
        return result.steps / result.seconds

    return max(map(once, range(3)))


def main() -> None:
    peer, one, two = rebop_rate(), rate(1), rate(2)
    print_table(
        ["chemical.prism", "M steps/s", "Ratio", "Goal"],
        [
            ["rebop, sparse", f"{peer / 1e6:.0f}", "", ""],
            ["one core", f"{one / 1e6:.0f}", f"{one / peer:.1f} x rebop", f"10: {goal(one >= 10 * peer)}"],
            ["two cores", f"{two / 1e6:.0f}", f"{two / one:.2f} x one core", f"1.7: {goal(two >= 1.7 * one)}"],
        ],
    )


if __name__ == "__main__":
    main()
