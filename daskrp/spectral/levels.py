"""The level of a threshold: as given, or chosen by splitting each window's frequencies in two."""

import math
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array
from daskrp._core.warn import warn
from daskrp.maps import DenseMap, derive_seed
from daskrp.spectral.periodogram import Periodogram, Windows
from daskrp.spectral.thresholds import RULES, Hard

_SPLITS = 8
_CHANNELS = 128  # at most so many take part in the choice
_STEPS = 50  # from no threshold up to the ceiling
_DOUBT = 0.3  # standard errors; in simulations it removes most false edges, and hardly adds to the error
_CHANCE = 0.01  # that any pair of independent channels passes the ceiling, at one frequency


def checked(threshold: str | None, level: Any, window: int, frequencies: int) -> Array | None:
    """Return the given level at each frequency, or None."""
    if threshold is None:
        if level is not None:
            raise ValueError(f"level needs a threshold; choose one of {', '.join(map(repr, RULES))}")
        return None
    checks.choice("threshold", threshold, RULES)
    if window < (least := 4 if level is None else 2):
        raise ValueError(f"this threshold needs a window of at least {least}, not {window}")
    if level is None:
        return None
    given, top = np.asarray(level), 1 if threshold == "coherence" else math.inf
    if given.dtype.kind not in "iuf":
        raise TypeError(f"level must be a number, or one for each frequency, not {level!r}")
    if given.shape not in ((), (frequencies,)):
        raise ValueError(f"level must be one number or {frequencies}, not of shape {given.shape}")
    if not np.all(np.isfinite(given) & (given >= 0) & (given <= top)):
        raise ValueError(f"the level of threshold={threshold!r} must lie between 0 and {top}, not {level}")
    return np.full(frequencies, given, float)


def choose(periodogram: Periodogram, threshold: str, gain: Array, seed: int) -> Array:
    """Return a level for each frequency, as a fraction of a ceiling that noise seldom reaches."""
    rule, m, p = RULES[threshold], periodogram.window, periodogram.channels
    chance = _CHANCE / max(1, math.comb(p, 2))
    splits, shuffled = _permutations(m, _SPLITS, seed, "splits"), _permutations(p, 1, seed, "channels")[0]

    # Windows that mostly overlap would make the same choice, so the middle one makes it for them.
    order = np.argsort(periodogram.starts, kind="stable")
    cuts, total = np.zeros(len(order)), np.zeros(p)
    for group in np.split(order, np.flatnonzero(np.diff(periodogram.starts[order] // m)) + 1):
        start = periodogram.starts[group[len(group) // 2]]
        d = periodogram.rows(slice(start, start + m))
        power = np.nan_to_num(np.mean(np.abs(d) ** 2, axis=0))
        total += power
        if np.count_nonzero(power) < 2:
            continue
        if threshold == "hard":  # the strongest channels make most of the error, and the loudest noise
            sample = np.argsort(-power, kind="stable")[: min(_CHANNELS, np.count_nonzero(power))]
            unit = math.sqrt(power[sample[0]] * power[sample[1]])
            d = d[:, sample] / math.sqrt(unit)
        else:
            sample, unit = shuffled[power[shuffled] > 0][:_CHANNELS], 1.0
            d = d[:, sample] / np.sqrt(power[sample])
        cuts[group] = _fraction(rule, d, splits, chance) * rule.noise(m, chance) * unit
    if threshold == "hard" and total.any() and (ratio := total.max() / total[total > 0].min()) > 1e4:
        warn(
            f"the channels' powers differ by a factor of {ratio:.0e}, so one hard threshold hides the edges "
            "of the weak ones; use threshold='coherence' or 'adaptive', or standardise the channels"
        )
    return rule.level(cuts, gain)


def _fraction(rule: Hard, d: Array, splits: Array, chance: float) -> float:
    """Return the fraction of the ceiling at which one half of a window best predicts the other.

    Of those whose squared error is not clearly above the least, it is the highest.
    """
    half, (r, s) = len(d) // 2, np.triu_indices(d.shape[1], 1)
    halves = d[splits[:, : 2 * half].ravel()]
    ceiling = rule.noise(half, chance)
    gains, squares = np.zeros((2, _STEPS + 1))
    for value, unit in rule.parts(Windows(half * np.arange(2 * len(splits)), half), halves, halves):
        mine, cut = value[:, r, s], ceiling * np.broadcast_to(unit, value.shape)[:, r, s]
        other, size = mine[np.arange(len(mine)) ^ 1], np.abs(mine)
        gain = (2 * (mine * other.conj()).real - size**2).ravel()  # |other|² - |other - mine|²
        step = (_STEPS * np.divide(size, cut, out=np.ones(size.shape), where=size < cut)).astype(int).ravel()
        gains += np.bincount(step, gain, _STEPS + 1) / len(mine)
        squares += np.bincount(step, gain**2, _STEPS + 1) / len(mine)
    # A threshold at step i keeps the entries of that step and above.
    gains, squares = np.cumsum(gains[::-1])[::-1], np.cumsum(squares[::-1])[::-1]
    best = gains.argmax()
    close = gains[best] - gains[best:] <= _DOUBT * np.sqrt(squares[best] - squares[best:])
    return float(best + np.flatnonzero(close)[-1]) / _STEPS


def _permutations(length: int, number: int, seed: int, purpose: str) -> Array:
    """They come from a map, as NumPy's own shuffles may change between its releases."""
    keys = DenseMap(length, number, seed=derive_seed(seed, purpose), entries="gaussian").matrix()
    return np.argsort(keys.T, kind="stable")
