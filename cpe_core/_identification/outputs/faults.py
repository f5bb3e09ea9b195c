"""Readings that did not come from the plant: spikes, error codes and a frozen sensor.

The readings alone only name suspects, since a plant can jump and can rest. A model fitted without
the suspects then acquits those that it predicts, and convicts any other spike that it does not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.special import bdtrc

from cpe_core._base.arrays import Array

SPIKE = 7.0  # standard deviations; Gaussian noise does not reach it in a billion samples
_SUSPECT = 6.0  # times a large ordinary change between readings
_LONGEST_SPIKE = 5  # samples; what lasts longer is a disturbance that the plant really had
_REACH = 3  # samples on either side of a running median
_LEAST_SPIKE = 0.01  # of the output's spread
_FAR, BEYOND_ANY_PULSE = 3, 100  # in ranges of the other values
_ANSWER = 150  # samples after a pulse, within which the plant may answer it
_CODES = 3  # the most distinct error codes on either side of the readings
_LEVELS_OF_A_COMMAND = 8  # with so few, the steps between them are moves and not rounding
_BY_CHANCE = 1e-3  # the chance that a sound log has a given streak of equal readings anywhere
_AT_ONCE, _UNLIKELY = 3, 0.05  # samples after a step, and a chance
_SHORTEST_STREAK = 4
_NEARBY = 30  # samples
_RUN_WITH_OWN_NOISE = 20  # samples


class Faults(NamedTuple):
    """Each has the shape (samples, outputs)."""

    spikes: Array
    frozen: Array

    @property
    def any(self) -> Array:
        return self.spikes | self.frozen


def resolution(values: Array) -> float:
    """The step to which the values were rounded; it is tiny if they were not."""
    steps = np.diff(np.unique(values[~np.isnan(values)]))
    return float(np.quantile(steps, 0.1)) if len(steps) else 0.0


def rounding_error(values: Array) -> float:
    """The standard deviation of the error that rounding left."""
    step = resolution(values)
    if _LEVELS_OF_A_COMMAND * step >= np.nanmax(values) - np.nanmin(values):
        return 0.0
    multiples = np.diff(np.unique(values[~np.isnan(values)])) / step
    is_on_grid = np.abs(multiples - multiples.round()) < 0.1  # a fifth are so by chance
    return step / np.sqrt(12) if is_on_grid.mean() > 0.8 else 0.0


def error_codes(values: Array, ranges: float) -> Array:
    """Which values lie more than `ranges` times the others' range away from the others."""
    distinct = np.unique(values)
    if len(distinct) < 4 * _CODES:
        # A command has few levels, and the spacing of those must serve.
        gaps = np.diff(distinct)
        if len(gaps) < 2:
            return np.zeros(len(values), dtype=bool)
        return (
            np.abs(values - np.median(values))
            > ranges * len(gaps) * np.sort(gaps)[(len(gaps) - 1) // 2]
        )
    low, high = distinct[_CODES], distinct[-1 - _CODES]
    return np.asarray(
        (values < low - ranges * (high - low)) | (values > high + ranges * (high - low))
    )


def suspects(u: Array, y: Array, starts: Array) -> Faults:
    found = Faults(np.zeros(y.shape, dtype=bool), np.zeros(y.shape, dtype=bool))
    # The answer to a pulse looks like a spike, and a model fitted without it could not acquit it.
    pulses = np.flatnonzero(np.any([_pulses(column) for column in u.T], axis=0))
    for channel, column in enumerate(y.T):
        read = np.flatnonzero(~np.isnan(column))
        values = column[read]
        if len(values) <= 2 * _LONGEST_SPIKE:
            continue
        is_code = error_codes(values, _FAR)
        runs = np.searchsorted(starts, read, side="right")
        least_change = resolution(values[~is_code])
        is_spike = _excursions(values, runs, least_change) & ~is_code
        for inputs in u.T:
            is_spike &= ~_answers_to_steps(inputs, read, is_spike)
        is_spike |= is_code | _first_readings_apart(values, runs, least_change)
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


def _excursions(values: Array, runs: Array, least_change: float) -> Array:
    """A median follows a step or a transient at once, and ignores a short excursion."""
    medians = median_filter(values, 2 * _REACH + 1)
    # Near the end of a run, its last reading stands in for those of the run beside it.
    places = np.arange(len(values))
    first, last = np.searchsorted(runs, runs), np.searchsorted(runs, runs, side="right") - 1
    ends = places[np.minimum(places - first, last - places) < _REACH, None]
    around = np.clip(ends + np.arange(-_REACH, _REACH + 1), first[ends], last[ends])
    medians[ends] = np.median(values[around], axis=1, keepdims=True)
    return np.asarray(np.abs(values - medians) > _SUSPECT * _usual_change(values, least_change))


def _usual_change(values: Array, least_change: float) -> float:
    return max(float(np.quantile(np.abs(np.diff(values, append=values[-1])), 0.8)), least_change)


def _first_readings_apart(values: Array, runs: Array, least_change: float) -> Array:
    """First readings that leave the line of the next ones, which a median cannot show."""
    opens_run = np.diff(runs, prepend=-1) != 0
    firsts = np.flatnonzero(opens_run[:-3] & (runs[3:] == runs[:-3]))
    changes, bends = np.abs(np.diff(values)), np.abs(np.diff(values, 2))
    usual = np.maximum(_usual_change(values, least_change), bends[firsts + 1])
    found = np.zeros(len(values), dtype=bool)
    found[firsts] = np.minimum(changes[firsts], bends[firsts]) > _SUSPECT * usual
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
    is_answer = chance < _BY_CHANCE / _ANSWER
    is_answer[:_AT_ONCE] = chance[:_AT_ONCE] < _UNLIKELY  # so early an answer needs little proof
    return np.asarray(is_answer[since])


def _unlikely_streaks(values: Array, runs: Array) -> Array:
    """Streaks of equal readings that are too long for how often a reading repeats."""
    is_new = np.r_[True, (np.diff(values) != 0) | (np.diff(runs) != 0)]
    lengths = np.diff(np.r_[np.flatnonzero(is_new), len(values)])
    # The shorter streaks give the rate, so that a frozen sensor cannot vouch for itself.
    usual = lengths[lengths <= np.quantile(lengths, 0.9)].mean()
    rate = max(1 - 1 / usual, np.mean(lengths > 1))
    is_unlikely = rate ** (lengths - 1) * len(values) < _BY_CHANCE
    return np.repeat(is_unlikely & (lengths >= _SHORTEST_STREAK), lengths)


def verdict(
    y: Array, starts: Array, suspected: Faults, errors_without: Callable[[Array], Array]
) -> Faults:
    """The faults, given the model's prediction errors when some readings are set aside.

    An error is NaN where the model predicts nothing.
    """
    errors = errors_without(suspected.any)
    steps = np.array([resolution(column) for column in y.T])
    noise = _noise_levels(np.where(suspected.any, np.nan, errors), starts)
    limit = np.maximum(SPIKE * np.maximum(noise, steps / 2), _LEAST_SPIKE)
    # A streak that opens a run can be predicted only from an initial state fitted to it.
    opening = suspected.frozen & _before_first(~suspected.any & ~np.isnan(y), starts)
    if opening.any():
        errors = np.where(opening, errors_without(suspected.any & ~opening), errors)
    frozen = _convicted_streaks(y, errors, suspected.frozen, noise, steps, limit)
    spikes = suspected.spikes & ~frozen & ~(np.abs(errors) <= limit)
    spikes &= ~_initial_transients(y, Faults(spikes, frozen), starts, limit, errors_without)
    if (suspected.any != (spikes | frozen)).any():
        errors = errors_without(spikes | frozen)

    # A spike also spoils the predictions after it, so each pass takes only the first of a group.
    further = np.zeros(y.shape, dtype=bool)
    for _ in range(_LONGEST_SPIKE + 1):
        large = (np.abs(errors) > limit) & ~(spikes | frozen | further)
        if not large.any():
            break
        further |= large & ~_shortly_after(large)
        errors = errors_without(spikes | frozen | further)
    large = np.abs(errors) > limit
    unresolved = large & ~(spikes | frozen | further)
    lasting = maximum_filter1d(unresolved, 4 * _LONGEST_SPIKE + 1, axis=0)
    return Faults(spikes | (further & large & ~lasting), frozen)


def _initial_transients(
    y: Array,
    convicted: Faults,
    starts: Array,
    limit: Array,
    errors_without: Callable[[Array], Array],
) -> Array:
    """The spikes at a run's start that its initial state explains, once the model may see them."""
    spikes, frozen = convicted
    found = np.zeros(spikes.shape, dtype=bool)
    marked_starts = starts[spikes[starts].any(axis=1)]
    if len(marked_starts) == 0:
        return found
    for start in marked_starts:
        found[start : start + _AT_ONCE] = True
    large = np.abs(errors_without((spikes & ~found) | frozen)) > limit
    for start in marked_starts:
        if large[start : start + 2 * _LONGEST_SPIKE].any():
            found[start : start + _AT_ONCE] = False
    # Dead time or a quick state would explain any first reading, even an error code.
    for channel, column in enumerate(y.T):
        read = np.flatnonzero(~np.isnan(column))
        found[read, channel] &= ~error_codes(column[read], _FAR)
    return found


def _before_first(marked: Array, starts: Array) -> Array:
    """In each run and channel, the samples before the first that is marked."""
    so_far = np.cumsum(marked, axis=0)
    in_earlier_runs = (so_far - marked)[starts]
    lengths = np.diff(starts, append=len(marked))
    return np.asarray(so_far == np.repeat(in_earlier_runs, lengths, axis=0))


def _shortly_after(marked: Array) -> Array:
    found = np.zeros(marked.shape, dtype=bool)
    for lag in range(1, 2 * _LONGEST_SPIKE):
        found[lag:] |= marked[:-lag]
    return found


def _noise_levels(errors: Array, starts: Array) -> Array:
    """A robust standard deviation for each sample: the common one, or its run's if larger."""

    def level(part: Array) -> Array:
        sizes = [np.abs(column[~np.isnan(column)]) for column in part.T]
        return np.array([np.quantile(size, 0.9) / 1.645 if len(size) else 0.0 for size in sizes])

    levels = np.tile(level(errors), (len(errors), 1))
    stops = np.r_[starts[1:], len(errors)]
    is_noisy = np.logical_or.reduceat((np.abs(errors) > SPIKE * levels).any(axis=1), starts)
    for run in np.flatnonzero(is_noisy & (stops - starts >= _RUN_WITH_OWN_NOISE)):
        part = slice(starts[run], stops[run])
        levels[part] = np.maximum(levels[part], level(errors[part]))
    return levels


def _convicted_streaks(
    y: Array, errors: Array, suspected: Array, noise: Array, steps: Array, limit: Array
) -> Array:
    """A streak is frozen if the plant moved meanwhile, or if noise should have shown."""
    frozen = np.zeros(y.shape, dtype=bool)
    for channel, marked in enumerate(suspected.T):
        places = np.flatnonzero(marked)
        if len(places) == 0:
            continue
        read = np.cumsum(~np.isnan(y[:, channel]))[places]
        is_new = (np.diff(read) > 1) | (np.diff(y[places, channel]) != 0)
        for streak in np.split(places, np.flatnonzero(is_new) + 1):
            first = streak[0], channel
            off = np.nan_to_num(errors[streak, channel])
            has_moved = np.sqrt(np.mean(off**2)) > limit[first] / 2
            is_noisy = noise[first] > max(2 * steps[channel], _LEAST_SPIKE / 100)
            chance = _repeat_rate_around(y[:, channel], streak) ** (len(streak) - 1) * len(y)
            is_too_quiet = is_noisy and chance < _BY_CHANCE**2
            frozen[streak, channel] = has_moved or is_too_quiet
    return frozen


def _repeat_rate_around(column: Array, streak: Array) -> float:
    """How often the readings next to a streak repeat. A coarse sensor does so near rest."""
    sides = column[max(streak[0] - _NEARBY, 0) : streak[0]], column[streak[-1] + 1 :][:_NEARBY]
    changes = np.concatenate([np.diff(side[~np.isnan(side)]) for side in sides])
    return float(((changes == 0).sum() + 0.1) / (len(changes) + 0.2))
