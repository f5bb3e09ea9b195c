"""The readings that look false before any model is fitted. `faults` gives the verdict on them."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import bdtrc

from cpe_core._base.arrays import Array

from .faults import (
    AT_ONCE,
    BEYOND_ANY_PULSE,
    BY_CHANCE,
    FAR,
    LONGEST_SPIKE,
    Faults,
    error_codes,
    resolution,
)

_SUSPECT = 6.0  # times a large ordinary change between readings
_REACH = 3  # samples on either side of a running median
_ANSWER = 150  # samples after a pulse, within which the plant may answer it
_SHORTEST_STREAK = 4
_UNLIKELY = 0.05  # a chance


def suspects(u: Array, y: Array, starts: Array) -> Faults:
    found = Faults(np.zeros(y.shape, dtype=bool), np.zeros(y.shape, dtype=bool))
    # The answer to a pulse looks like a spike, and a model fitted without it could not acquit it.
    pulses = np.flatnonzero(np.any([_pulses(column) for column in u.T], axis=0))
    for channel, column in enumerate(y.T):
        read = np.flatnonzero(~np.isnan(column))
        values = column[read]
        if len(values) <= 2 * LONGEST_SPIKE:
            continue
        is_code = error_codes(values, FAR)
        runs = np.searchsorted(starts, read, side="right")
        usual = _usual_change(values, resolution(values[~is_code]))
        is_spike = _excursions(values, runs, usual) & ~is_code
        for inputs in u.T:
            is_spike &= ~_answers_to_steps(inputs, read, is_spike)
        is_spike |= is_code | _first_readings_apart(values, runs, usual)
        if len(pulses) > 0:
            last_pulse = np.r_[-np.inf, pulses][np.searchsorted(pulses, read, side="right")]
            is_spike &= (read - last_pulse > _ANSWER) | error_codes(values, BEYOND_ANY_PULSE)
        found.spikes[read, channel] = is_spike
        found.frozen[read, channel] = _unlikely_streaks(values, runs) & ~is_spike
    return found


def _pulses(inputs: Array) -> Array:
    """An input's short excursions, unless its lasting moves show the plant well enough."""
    medians = median_filter(inputs, 2 * _REACH + 1, mode="mirror")
    if np.linalg.norm(np.diff(medians)) > np.linalg.norm(np.diff(inputs - medians)):
        return np.zeros(len(inputs), dtype=bool)
    return np.asarray(np.abs(inputs - medians) > _SUSPECT * _usual_change(inputs, 0.0))


def _excursions(values: Array, runs: Array, usual: float) -> Array:
    """A median follows a step or a transient at once, and ignores a short excursion."""
    medians = median_filter(values, 2 * _REACH + 1)
    # Near the end of a run, its last reading stands in for those of the run beside it.
    places = np.arange(len(values))
    first, last = np.searchsorted(runs, runs), np.searchsorted(runs, runs, side="right") - 1
    ends = places[np.minimum(places - first, last - places) < _REACH, None]
    around = np.clip(ends + np.arange(-_REACH, _REACH + 1), first[ends], last[ends])
    medians[ends] = np.median(values[around], axis=1, keepdims=True)
    return np.asarray(np.abs(values - medians) > _SUSPECT * usual)


def _usual_change(values: Array, least_change: float) -> float:
    return max(float(np.quantile(np.abs(np.diff(values, append=values[-1])), 0.8)), least_change)


def _first_readings_apart(values: Array, runs: Array, usual: float) -> Array:
    """First readings that leave the line of the next ones, which a median cannot show."""
    opens_run = np.diff(runs, prepend=-1) != 0
    firsts = np.flatnonzero(opens_run[:-3] & (runs[3:] == runs[:-3]))
    changes, bends = np.abs(np.diff(values)), np.abs(np.diff(values, 2))
    ordinary = np.maximum(usual, bends[firsts + 1])
    found = np.zeros(len(values), dtype=bool)
    found[firsts] = np.minimum(changes[firsts], bends[firsts]) > _SUSPECT * ordinary
    return found


def _answers_to_steps(inputs: Array, read: Array, is_spike: Array) -> Array:
    """The readings at those times after an input's step at which spikes keep coming."""
    if not is_spike.any():
        return is_spike
    changes = np.abs(np.diff(inputs, prepend=inputs[0]))
    steps = np.r_[0, np.flatnonzero(changes > _SUSPECT * np.quantile(changes, 0.5))]
    since = (read - steps[np.searchsorted(steps, read, side="right") - 1]).clip(max=_ANSWER)
    share = np.bincount(since) / len(since)
    spikes = np.bincount(since[is_spike], minlength=len(share))
    chance = bdtrc(spikes - 1, is_spike.sum(), share)
    is_answer = chance < BY_CHANCE / _ANSWER
    is_answer[:AT_ONCE] = chance[:AT_ONCE] < _UNLIKELY  # so early an answer needs little proof
    return np.asarray(is_answer[since])


def _unlikely_streaks(values: Array, runs: Array) -> Array:
    """Streaks of equal readings that are too long for how often a reading repeats."""
    is_new = np.r_[True, (np.diff(values) != 0) | (np.diff(runs) != 0)]
    lengths = np.diff(np.r_[np.flatnonzero(is_new), len(values)])
    # The shorter streaks give the rate, so that a frozen sensor cannot vouch for itself.
    usual = lengths[lengths <= np.quantile(lengths, 0.9)].mean()
    rate = max(1 - 1 / usual, np.mean(lengths > 1))
    is_unlikely = rate ** (lengths - 1) * len(values) < BY_CHANCE
    return np.repeat(is_unlikely & (lengths >= _SHORTEST_STREAK), lengths)
