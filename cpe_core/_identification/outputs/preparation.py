"""From the caller's runs to standardised records, and back to the caller's run and sample."""

from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from cpe_core._base.arrays import Array, nonzero
from cpe_core._base.errors import NotInformativeError
from cpe_core._base.linalg import row_norms
from cpe_core._base.messages import first_few, warn
from cpe_core._data.gaps import Rejoined
from cpe_core._data.pool import Pool, constant_channel
from cpe_core._data.structures import MOSAIC, Combination, side_by_side

from .assembly import Units
from .faults import BEYOND_ANY_PULSE, Faults, error_codes, rounding_error
from .records import Records
from .suspects import suspects

_STILL = 1e-13  # a range below this share of an output's size is round-off
_MEAN_WITHOUT_HARM = 1e4  # in spreads; the rank tolerance has that much room above round-off


@dataclass(frozen=True)
class Prepared:
    records: Records  # of the signals that the structure gives
    uncombined: Records | None  # of the runs themselves, if those differ
    suspects: Faults
    units: Units
    tolerance: float
    source: Rejoined
    summed: int

    def report(self, faults: Faults) -> None:
        if faults.spikes.any():
            warn(
                f"readings lie far from all else and from the model, as spikes and error codes "
                f"do: {self._places(faults.spikes, 'output')}. The fit leaves them out"
            )
        if faults.frozen.any():
            warn(
                f"a sensor seems frozen or at its limit, since it repeats one value: "
                f"{self._places(faults.frozen, 'output')}. The fit leaves those readings out"
            )

    def _places(self, marked: Array, noun: str) -> str:
        return _places(marked, noun, self.records.starts, self.source, self.summed)


def prepare(
    source: Rejoined, combination: Combination, offset: bool, rest: Array | None, tolerance: float
) -> Prepared:
    """`rest` has one row a run."""
    u, y = source.u, source.y
    m, p = u[0].shape[1], y[0].shape[1]
    whole = Pool.of(side_by_side(u), u, constant_channel(u, offset), y)
    _mend_inputs(whole, m, source)
    runs = _records(whole.without_runaways(), m, p, rest is not None)
    suspected = suspects(runs.u, runs.y, runs.starts)
    units = _units(runs, suspected, offset, rest)

    # The pool's array is our own, and so is each array of the records if no run was cut.
    centres = units.u_mean if rest is None else np.repeat(rest, whole.lengths, axis=0)
    whole.samples[:, :m] = (whole.samples[:, :m] - centres) / units.u_spread
    whole.samples[:, -p:] = (whole.samples[:, -p:] - units.y_mean) / units.y_spread
    lengths = runs.stops - runs.starts
    runs = _records(Pool(whole.samples, whole.starts, lengths, 1), m, p, runs.at_rest)
    # Removing a large mean leaves its round-off behind.
    means = np.r_[units.u_mean / units.u_spread, units.y_mean / units.y_spread]
    tolerance *= max(1.0, np.abs(means).max() / _MEAN_WITHOUT_HARM)
    if combination.structure == MOSAIC:
        errors = np.array([rounding_error(column) for column in runs.without(suspected.spikes).y.T])
        runs = replace(runs, rounding=errors**2)
        return Prepared(runs, None, suspected, units, tolerance, source, 1)

    # Summed runs need one length, so they are combined before any is cut.
    pool = Pool.of(combination, whole.signals()).without_runaways()
    combined = _records(pool, m, p, runs.at_rest)
    in_sums = suspects(combined.u, combined.y, combined.starts)
    uncombined = runs.without(suspected.any)
    return Prepared(combined, uncombined, in_sums, units, tolerance, source, combination.summed)


def _records(pool: Pool, m: int, p: int, at_rest: bool) -> Records:
    is_whole = pool.lengths.sum() == len(pool.samples)
    samples = pool.samples if is_whole else np.concatenate(pool.signals())
    starts = np.cumsum(pool.lengths) - pool.lengths
    return Records(samples[:, :m], samples[:, m:-p], samples[:, -p:], starts, at_rest)


def _units(runs: Records, suspected: Faults, offset: bool, rest: Array | None) -> Units:
    y_mean, y_spread = [], []
    for output, (column, is_spike) in enumerate(zip(runs.y.T, suspected.spikes.T, strict=True)):
        read = column[~np.isnan(column)]
        if len(read) == 0 or np.ptp(read) <= _STILL * np.abs(read).max():
            raise NotInformativeError(
                f"output {output} never moves, so it tells nothing: leave it out"
            )
        sound = column[~np.isnan(column) & ~is_spike]
        if np.ptp(sound) == 0:
            sound = read
        y_mean.append(sound.mean() if offset else 0.0)
        y_spread.append(_spread(sound[:, None] - y_mean[-1])[0])
    u_mean = runs.u.mean(axis=0) if offset else np.zeros(runs.u.shape[1])
    if rest is not None:
        u_mean = rest.mean(axis=0)
    return Units(u_mean, _spread(runs.u - u_mean), np.array(y_mean), np.array(y_spread))


def _spread(deviations: Array) -> Array:
    return nonzero(row_norms(deviations.T) / np.sqrt(len(deviations)))


def _mend_inputs(pool: Pool, inputs: int, source: Rejoined) -> None:
    """Replace each error code in an input by the last sound value."""
    u = pool.samples[:, :inputs]
    is_code = np.column_stack([error_codes(column, BEYOND_ANY_PULSE) for column in u.T])
    if not is_code.any():
        return
    for column, marked in zip(u.T, is_code.T, strict=True):
        sound = np.flatnonzero(~marked)
        column[marked] = column[sound[(np.searchsorted(sound, np.flatnonzero(marked)) - 1).clip(0)]]
    warn(
        f"values lie far from all others, as error codes do: "
        f"{_places(is_code, 'input', pool.starts, source, 1)}. The fit holds the value before them"
    )


def _places(marked: Array, noun: str, starts: Array, source: Rejoined, summed: int) -> str:
    """Such as "run 1, sample 120; run 2, samples 5 to 9", with the channel if there are several."""
    found = []
    for channel, column in enumerate(marked.T):
        samples = np.flatnonzero(column)
        signals = np.searchsorted(starts, samples, side="right") - 1
        runs = np.where(signals > 0, signals + summed - 1, 0)
        pairs = zip(*source.origin(runs, samples - starts[signals]), strict=True)
        for run, group in groupby(pairs, key=lambda pair: pair[0]):
            name = "the sum of runs" if run == 0 and summed > 1 else f"run {run}"
            which = f" of {noun} {channel}" if marked.shape[1] > 1 else ""
            found.append(f"{name}, {_spans(np.array([sample for _, sample in group]))}{which}")
    return first_few(found, "; ")


def _spans(samples: Array) -> str:
    groups = np.split(samples, np.flatnonzero(np.diff(samples) > 1) + 1)
    spans = [f"{g[0]} to {g[-1]}" if len(g) > 1 else f"{g[0]}" for g in groups]
    return f"sample {spans[0]}" if len(samples) == 1 else f"samples {first_few(spans)}"
