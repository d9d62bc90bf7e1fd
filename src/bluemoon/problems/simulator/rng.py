"""NumPy's Generator, with every draw made from five kinds of variate that a subclass supplies."""

from __future__ import annotations

import functools
import math
import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from bluemoon.methods.tilted_splitting.families import BINOMIAL, GAMMA, NORMAL, POISSON, UNIFORM, Family
from bluemoon.problems.simulator.places import place_of
from bluemoon.problems.simulator.undrawn import NUMBERS, Undrawn, UndrawnArray, drawn
from bluemoon.protocols import Array

Shape = tuple[int, ...] | None  # None is for a single number
_MOST_ASKED = 16  # outcomes of a choice, that are asked in turn
_LOST = 1e-9  # a chance of which 1 - chance keeps few digits
_MOST_INTEGERS = 1 << 40  # beyond which a double does not pick among them evenly enough


def _shaped(size: Any, *parameters: Any) -> tuple[Any, ...]:
    """The shape of a draw, followed by its parameters. For a single number they are plain floats."""
    if size is None and NUMBERS.issuperset(map(type, parameters)):
        return None, *map(float, parameters)
    arrays = [float(each) if type(each) in NUMBERS else np.asarray(each, float) for each in parameters]
    shapes = [each.shape for each in arrays if isinstance(each, np.ndarray)]
    if size is None:
        return (shape, *arrays) if (shape := np.broadcast_shapes(*shapes)) else (None, *map(float, arrays))
    shape = tuple(map(operator.index, size)) if np.iterable(size) else (operator.index(size),)
    if any(each != shape for each in shapes) and np.broadcast_shapes(shape, *shapes) != shape:
        raise ValueError(f"parameters of the shapes {shapes} do not fit the size {shape}")
    return shape, *arrays


def _require(holds: Any, text: str) -> None:
    if holds is not True and not np.all(holds):
        raise ValueError(text)


def _typed(x: Any, dtype: Any, out: Any) -> Any:
    if out is not None:
        out[...] = x
        return out
    return x if dtype is None or isinstance(x, float) else x.astype(dtype, copy=False)


@functools.lru_cache(16)
def _halves(table: bytes) -> tuple[Array, Array]:
    """A binary tree whose last nodes are the outcomes, and whose node n has the children 2n and 2n + 1.

    By node: the chance of the child that is asked for, and which that is. It is the second, so that one tilt can
    push all nodes of a level one way, unless the chance of the first would be lost to rounding.
    """
    chances = np.frombuffer(table)
    size = 1 << (len(chances) - 1).bit_length()
    sums = np.concatenate([np.zeros(size), chances, np.zeros(size - len(chances))])
    pairs = sums.reshape(-1, 2)
    for first in size >> np.arange(1, size.bit_length()):
        sums[first : 2 * first] = pairs[first : 2 * first].sum(axis=1)
    asked = 1 * (pairs[:, 0] > _LOST * pairs[:, 1])
    return pairs[np.arange(size), asked] / sums[:size].clip(1e-300), asked


class Uses:
    """The places whose uniform numbers are `ordinary`, and what has become of those of the others."""

    def __init__(self, ordinary: frozenset[str] = frozenset()) -> None:
        self.ordinary = ordinary
        self.last = ""
        self.compared: set[str] = set()
        self.drawn: set[str] = set()


class _Origin:
    __slots__ = ("_hint", "_place", "_rng")

    def __init__(self, rng: Rng, place: str, hint: Any) -> None:
        self._rng = rng
        self._place = place
        self._hint = hint

    @property
    def is_watched(self) -> bool:
        return self._rng.is_watched

    def trial(self, shape: Shape, chance: Any, part: int) -> Any:
        self._rng.uses.compared.add(self._place)
        return self._rng._variate(BINOMIAL, shape, 1, chance, chance, part)

    def uniform(self, shape: Shape) -> Any:
        self._rng.uses.drawn.add(self._place)
        return self._rng._variate(UNIFORM, shape, hint=self._hint, place=self._place)


class Rng(np.random.Generator):
    def __init__(self, seed: int, uses: Uses) -> None:
        super().__init__(np.random.PCG64(seed))
        self.uses = uses
        self.is_watched = False

    def _variate(
        self, family: Family, shape: Shape, a: Any = 1.0, b: Any = 0.0, hint: Any = 0.0, part: int = 0, place: str = ""
    ) -> Any:
        """`hint` is the parameter that tells most about a draw, and `part` numbers the variates that it is made of."""
        raise NotImplementedError

    def _untilted(self) -> np.random.Generator:
        """For one call of a method that is not made of those variates."""
        raise NotImplementedError

    def _put_off(self, shape: Shape, scale: Any, shift: Any, hint: Any) -> Undrawn | UndrawnArray | None:
        place = place_of(sys._getframe(2), past_libraries=False)
        if shape == () or not place or place in self.uses.ordinary:
            return None
        self.uses.last = place
        origin = _Origin(self, place, hint)
        return Undrawn(origin, scale, shift) if shape is None else UndrawnArray.fresh(origin, scale, shift, shape)

    def spawn(self, n_children: int) -> Any:
        """Draws from one stream are as independent as those from several."""
        return [self] * n_children

    def random(self, size: Any = None, dtype: Any = None, out: Any = None) -> Any:
        shape = None if size is None and out is None else _shaped(size if out is None else out.shape)[0]
        if dtype is None and out is None and (later := self._put_off(shape, 1.0, 0.0, 0.0)) is not None:
            return later
        if shape is None:
            return self._variate(UNIFORM, None)
        x = _typed(self._variate(UNIFORM, shape), dtype, drawn(out))
        return x if x.dtype == float else np.minimum(x, 1 - np.finfo(x.dtype).epsneg, out=x)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        shape, low, high = _shaped(size, low, high)
        _require(low <= high, "high - low < 0")
        width = high - low
        if (
            type(width) is float
            and 0 < width < math.inf
            and (later := self._put_off(shape, width, low, width)) is not None
        ):
            return later
        return low + width * self._variate(UNIFORM, shape, hint=width)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        shape, first, last = _shaped(size, *((0, low) if high is None else (low, high)))
        count = last - first + endpoint
        if not np.all(abs(first) + abs(last) < _MOST_INTEGERS):
            return self._untilted().integers(low, high, size, dtype, endpoint)
        _require(count >= 1, "low >= high")
        return np.dtype(dtype).type(first + self._variate(UNIFORM, shape, hint=count) * count // 1)

    def choice(
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None, axis: int = 0, shuffle: bool = True
    ) -> Any:
        options = np.asarray(a)
        count = operator.index(a) if options.ndim == 0 else options.shape[axis]
        if count < 1 or (size is not None and not replace):
            return self._untilted().choice(a, size, replace, p, axis, shuffle)
        shape = _shaped(size)[0]
        if p is None:
            picks = np.int64(self._variate(UNIFORM, shape, hint=float(count)) * count)
        else:
            chances = np.asarray(p, float)
            _require(chances.shape == (count,), "a and p must have same size")
            _require(chances.min() >= 0 and abs(chances.sum() - 1) < 1e-6, "p must be probabilities that sum to 1")
            picks = self._picks(chances, shape)
        if options.ndim == 0:
            return int(picks) if shape is None else picks
        return options.take(picks, axis)

    def _picks(self, chances: Any, shape: Shape) -> Any:
        if len(chances) > _MOST_ASKED:
            return self._picks_by_halves(chances, shape)
        if shape is not None:
            return self._counts(np.ones(shape), chances, shape).argmax(axis=-1)
        listed = chances.tolist()
        *asked, last = sorted(range(len(listed)), key=listed.__getitem__)
        left = sum(listed)
        for number in asked:
            if (chance := listed[number] / left) and self._variate(BINOMIAL, None, 1, chance, chance, number):
                return number
            left -= listed[number]
        return last

    def _picks_by_halves(self, chances: Any, shape: Shape) -> Any:
        """Trials with known chances find a rare outcome, which a tilt of one uniform number would not."""
        by_node, asked = _halves(chances.tobytes())
        node: Any = 1 if shape is None else np.ones(shape, int)
        for level in range(len(asked).bit_length() - 1):
            chance, child = (by_node.item(node), asked.item(node)) if shape is None else (by_node[node], asked[node])
            node = 2 * node + (child == self._variate(BINOMIAL, shape, 1, chance, node, level))
        return node - len(asked)

    def _counts(self, trials: Any, chances: Any, shape: Shape) -> Any:
        """The outcomes are asked in turn, the rarest first, so that no chance is lost to rounding."""
        found = np.zeros((*(shape or ()), chances.shape[-1]), np.int64)
        *asked, last = chances.reshape(-1, chances.shape[-1]).sum(axis=0).argsort(kind="stable").tolist()
        trials = int(trials) if shape is None else np.broadcast_to(trials, shape).astype(np.int64)
        for place, number in enumerate(asked):
            chance = chances[..., number] / np.maximum(chances[..., [*asked[place:], last]].sum(axis=-1), 1e-300)
            chance = float(chance) if shape is None else chance
            found[..., number] = own = self._variate(BINOMIAL, shape, trials, chance, chance, number)
            trials = trials - own
        found[..., last] = trials
        return found

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        chances = np.array(pvals, float)
        rest = 1 - chances[..., :-1].sum(axis=-1)
        _require(chances.min() >= 0 and np.all(rest > -1e-12), "pvals must be probabilities that sum to at most 1")
        chances[..., -1] = np.where(abs(rest - chances[..., -1]) < 1e-12, chances[..., -1], rest)
        shape, n, _ = _shaped(size, n, rest)
        return self._counts(n, chances, shape)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        shape, n, p = _shaped(size, n, p)
        _require((p >= 0) & (p <= 1) & (n >= 0), "n < 0, p < 0, p > 1 or p is NaN")
        return self._variate(BINOMIAL, shape, int(n) if type(n) is float else n.astype(np.int64), p, p)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        shape, lam = _shaped(size, lam)
        _require(lam >= 0, "lam < 0 or lam is NaN")
        return self._variate(POISSON, shape, lam, hint=lam)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        shape, n, p = _shaped(size, n, p)
        _require((p > 0) & (p <= 1) & (n > 0), "n <= 0, p <= 0, p > 1 or p is NaN")
        return self._variate(POISSON, shape, self._variate(GAMMA, shape, n, hint=p) * (1 - p) / p)

    def geometric(self, p: Any, size: Any = None) -> Any:
        shape, p = _shaped(size, p)
        _require((p > 0) & (p <= 1), "p <= 0, p > 1 or p is NaN")
        trials = np.clip(np.ceil(self._variate(GAMMA, shape, hint=p) / -np.log1p(-p * (1 - 2e-16))), 1, 9e18)
        return int(trials) if shape is None else trials.astype(np.int64)

    def standard_normal(self, size: Any = None, dtype: Any = None, out: Any = None) -> Any:
        return _typed(self._variate(NORMAL, _shaped(size if out is None else out.shape)[0]), dtype, out)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        shape, loc, scale = _shaped(size, loc, scale)
        _require(scale >= 0, "scale < 0")
        return loc + scale * self._variate(NORMAL, shape, hint=scale)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        shape, mean, sigma = _shaped(size, mean, sigma)
        _require(sigma >= 0, "sigma < 0")
        return (np if shape is not None else math).exp(mean + sigma * self._variate(NORMAL, shape, hint=mean))

    def multivariate_normal(self, mean: Any, cov: Any, size: Any = None, *_: Any, **__: Any) -> Any:
        variances, axes = np.linalg.eigh(np.asarray(cov, float))
        _require(variances.min() > -1e-8 * abs(variances).max() - 1e-300, "covariance is not positive-semidefinite")
        x = self._variate(NORMAL, (*(_shaped(size)[0] or ()), len(variances)))
        return mean + (x * np.sqrt(variances.clip(0))) @ axes.T

    def standard_exponential(self, size: Any = None, dtype: Any = None, method: str = "zig", out: Any = None) -> Any:
        return _typed(self._variate(GAMMA, _shaped(size if out is None else out.shape)[0]), dtype, out)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        shape, scale = _shaped(size, scale)
        _require(scale >= 0, "scale < 0")
        return scale * self._variate(GAMMA, shape, 1.0, 0.0, scale)

    def standard_gamma(self, shape: Any, size: Any = None, dtype: Any = None, out: Any = None) -> Any:
        return _typed(self.gamma(shape, 1.0, size if out is None else out.shape), dtype, out)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        size, shape, scale = _shaped(size, shape, scale)
        _require((shape >= 0) & (scale >= 0), "shape < 0 or scale < 0")
        return scale * self._variate(GAMMA, size, shape, hint=scale)

    def _gammas(self, size: Any, *shapes: Any) -> list[Any]:
        size, *checked = _shaped(size, *shapes)
        for each in checked:
            _require(each > 0, "a shape or a number of degrees of freedom is not above 0")
        return [self._variate(GAMMA, size, each, hint=each, part=part) for part, each in enumerate(checked)]

    def chisquare(self, df: Any, size: Any = None) -> Any:
        return 2 * self._gammas(size, np.divide(df, 2))[0]

    def f(self, dfnum: Any, dfden: Any, size: Any = None) -> Any:
        above, below = self._gammas(size, np.divide(dfnum, 2), np.divide(dfden, 2))
        return above / below * np.divide(dfden, dfnum)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        if np.min(np.maximum(a, b), initial=1) < 0.1:  # both gamma variates could underflow
            return self._untilted().beta(a, b, size)
        first, second = self._gammas(size, a, b)
        return first / (first + second)

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        if np.max(alpha) < 0.1:
            return self._untilted().dirichlet(alpha, size)
        x = self.gamma(alpha, 1.0, (*(_shaped(size)[0] or ()), len(alpha)))
        return x / x.sum(axis=-1, keepdims=True)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        shape, df = _shaped(size, df)
        return self._variate(NORMAL, shape) * (df / 2 / self._gammas(shape, df / 2)[0]) ** 0.5

    def _exponentials(self, size: Any, parameter: Any, *others: Any) -> tuple[Any, ...]:
        """The module that suits them, standard exponential variates, and the parameters. The first is not negative."""
        shape, parameter, *rest = _shaped(size, parameter, *others)
        _require(parameter >= 0, "a shape or a scale is below 0")
        return (math if shape is None else np), self._variate(GAMMA, shape, hint=parameter), parameter, *rest

    def weibull(self, a: Any, size: Any = None) -> Any:
        _, x, a = self._exponentials(size, a)
        return x ** (1 / a)

    def pareto(self, a: Any, size: Any = None) -> Any:
        """Made from a normal variate, whose shift suits one huge draw better than the scale of an exponential does."""
        shape, a = _shaped(size, a)
        _require(a > 0, "a <= 0")
        z = self._variate(NORMAL, shape, hint=a)
        if shape is None:
            return math.expm1(-math.log(math.erfc(z / math.sqrt(2)) / 2) / a)
        from scipy.special import log_ndtr

        return np.expm1(-log_ndtr(-z) / a)

    def power(self, a: Any, size: Any = None) -> Any:
        lib, x, a = self._exponentials(size, a)
        return lib.exp(-x / a)

    def rayleigh(self, scale: Any = 1.0, size: Any = None) -> Any:
        lib, x, scale = self._exponentials(size, scale)
        return scale * lib.sqrt(2 * x)

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        lib, x, scale, loc = self._exponentials(size, scale, loc)
        return loc - scale * lib.log(x)

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        shape, loc, scale = _shaped(size, loc, scale)
        _require(scale >= 0, "scale < 0")
        return loc + scale * operator.sub(*self._gammas(shape, 1.0, 1.0))

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        shape, loc, scale = _shaped(size, loc, scale)
        _require(scale >= 0, "scale < 0")
        return loc + scale * np.log(operator.truediv(*self._gammas(shape, 1.0, 1.0)))

    def standard_cauchy(self, size: Any = None) -> Any:
        return self.standard_t(1.0, size)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        shape, left, mode, right = _shaped(size, left, mode, right)
        _require((left <= mode) & (mode <= right) & (left < right), "left <= mode <= right and left < right must hold")
        u, width = self._variate(UNIFORM, shape), right - left
        rising, falling = left + (u * width * (mode - left)) ** 0.5, right - ((1 - u) * width * (right - mode)) ** 0.5
        return np.where(u * width < mode - left, rising, falling)[()]


def _passed_on(name: str) -> Callable[..., Any]:
    def method(self: Rng, *arguments: Any, **keywords: Any) -> Any:
        return getattr(self._untilted(), name)(*arguments, **keywords)

    return method


for _name, _method in vars(np.random.Generator).items():
    if callable(_method) and not _name.startswith("_") and _name not in vars(Rng):
        setattr(Rng, _name, _passed_on(_name))
