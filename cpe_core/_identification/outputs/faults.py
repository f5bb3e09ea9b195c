"""Readings that did not come from the plant: spikes, error codes and a frozen sensor.

The readings alone only name `suspects`, since a plant can jump and can rest. A model fitted without
the suspects then acquits those that it predicts, and convicts any other spike that it does not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from cpe_core._base.arrays import Array

SPIKE = 7.0  # standard deviations; Gaussian noise does not reach it in a billion samples
LONGEST_SPIKE = 5  # samples; what lasts longer is a disturbance that the plant really had
_LEAST_SPIKE = 0.01  # of the output's spread
FAR, BEYOND_ANY_PULSE = 3, 100  # in ranges of the other values
_CODES = 3  # the most distinct error codes on either side of the readings
_LEVELS_OF_A_COMMAND = 8  # with so few, the steps between them are moves and not rounding
BY_CHANCE = 1e-3  # the chance that a sound log has a given streak of equal readings anywhere
AT_ONCE = 3  # samples after a step, or after a run's start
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
    for _ in range(LONGEST_SPIKE + 1):
        large = (np.abs(errors) > limit) & ~(spikes | frozen | further)
        if not large.any():
            break
        further |= large & ~_shortly_after(large)
        errors = errors_without(spikes | frozen | further)
    large = np.abs(errors) > limit
    unresolved = large & ~(spikes | frozen | further)
    lasting = maximum_filter1d(unresolved, 4 * LONGEST_SPIKE + 1, axis=0)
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
        found[start : start + AT_ONCE] = True
    large = np.abs(errors_without((spikes & ~found) | frozen)) > limit
    for start in marked_starts:
        if large[start : start + 2 * LONGEST_SPIKE].any():
            found[start : start + AT_ONCE] = False
    # Dead time or a quick state would explain any first reading, even an error code.
    for channel, column in enumerate(y.T):
        read = np.flatnonzero(~np.isnan(column))
        found[read, channel] &= ~error_codes(column[read], FAR)
    return found


def _before_first(marked: Array, starts: Array) -> Array:
    """In each run and channel, the samples before the first that is marked."""
    so_far = np.cumsum(marked, axis=0)
    in_earlier_runs = (so_far - marked)[starts]
    lengths = np.diff(starts, append=len(marked))
    return np.asarray(so_far == np.repeat(in_earlier_runs, lengths, axis=0))


def _shortly_after(marked: Array) -> Array:
    found = np.zeros(marked.shape, dtype=bool)
    for lag in range(1, 2 * LONGEST_SPIKE):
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
            is_too_quiet = is_noisy and chance < BY_CHANCE**2
            frozen[streak, channel] = has_moved or is_too_quiet
    return frozen


def _repeat_rate_around(column: Array, streak: Array) -> float:
    """How often the readings next to a streak repeat. A coarse sensor does so near rest."""
    sides = column[max(streak[0] - _NEARBY, 0) : streak[0]], column[streak[-1] + 1 :][:_NEARBY]
    changes = np.concatenate([np.diff(side[~np.isnan(side)]) for side in sides])
    return float(((changes == 0).sum() + 0.1) / (len(changes) + 0.2))
