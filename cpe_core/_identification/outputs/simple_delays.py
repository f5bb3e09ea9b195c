"""The delays with which two real poles explain the data best.

A multisine, a chirp or a square wave can be predicted from its own past. So in the long regression
of `lags` any of its lags stands in for any other, and no onset shows. A small model has no such
freedom, and trying one at every delay finds the dead time.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from cpe_core._base.arrays import Array
from cpe_core._identification.recursion import Recursion

from .form import Tap
from .guesses import filled_signals
from .lags import LONGEST_DELAY
from .likelihood import Problem

_POLES = np.exp(-1 / np.geomspace(0.5, 300, 14))  # from time constants in samples
_PAIRS = np.column_stack(np.triu_indices(len(_POLES), 1))
_ROWS = 2_000  # enough for a proposal
_TIE = 4.0  # in deviance; a periodic input fits as well a period later, and the earliest is meant


class SimpleFit(NamedTuple):
    taps: tuple[Tap, ...]
    variances: Array  # of each output's errors


def simple_fit(problem: Problem) -> SimpleFit | None:
    """None if the runs are too short to compare the delays on the same samples."""
    m, deepest = problem.records.u.shape[1], min(LONGEST_DELAY, problem.longest // 3)
    signals = filled_signals(problem, tuple(Tap(j, 0) for j in range(m)))
    signals = [signal for signal in signals if len(signal) > 2 * deepest]
    runs = np.concatenate([np.full(len(signal), i) for i, signal in enumerate(signals)])
    rows = np.flatnonzero(np.concatenate([np.arange(len(s)) >= deepest for s in signals]))
    if len(rows) < 4 * m * len(_POLES):
        return None
    rows = rows[:: ceil(len(rows) / _ROWS)]
    _, firsts, counts = np.unique(runs[rows], return_index=True, return_counts=True)

    def centred(table: Array) -> Array:
        means = np.add.reduceat(table, firsts) / counts[:, None]
        return table - np.repeat(means, counts, axis=0)

    y = centred(np.vstack(signals)[rows, -problem.outputs :])
    banks = [np.vstack([_lagged(signal[:, j]) for signal in signals]) for j in range(m)]
    delays = [0] * m
    for j in [*range(m), *range(m - 1)]:  # once more, now that the later inputs have theirs
        others = [centred(banks[k][rows - delays[k]]) for k in range(m) if k != j]
        known = orth(np.hstack(others)) if others else np.zeros((len(rows), 0))
        target = y - known @ (known.T @ y)
        by_delay = np.zeros((deepest + 1, problem.outputs))
        for delay in range(deepest + 1):
            bank = centred(banks[j][rows - delay])
            by_delay[delay] = _least_variances(bank - known @ (known.T @ bank), target)
        deviance = len(rows) * np.log(by_delay).sum(axis=1)
        delays[j] = int(np.argmax(deviance <= deviance.min() + _TIE))
    return SimpleFit(tuple(Tap(*pair) for pair in enumerate(delays)), by_delay[delays[j]])


def _lagged(inputs: Array) -> Array:
    """The input through a first-order lag for each pole, from rest at its mean."""
    no_gain, seen = np.zeros((len(_POLES), 1)), np.ones((1, len(inputs), 1), dtype=bool)
    pushes = np.outer(inputs - inputs.mean(), 1 - _POLES)
    return Recursion(np.diag(_POLES), no_gain, no_gain.T, seen).solve(pushes[None, None])[0, 0]


def _least_variances(bank: Array, y: Array) -> Array:
    """For each output, the variance that the best pair of the bank's columns leaves."""
    gram = bank.T @ bank
    gram += (1e-10 * np.diag(gram).max() + np.finfo(float).tiny) * np.eye(len(gram))
    pulls = (bank.T @ y)[_PAIRS]
    weights = np.linalg.solve(gram[_PAIRS[:, :, None], _PAIRS[:, None]], pulls)
    explained = (pulls * weights).sum(axis=1)
    return ((y**2).sum(axis=0) - explained.max(axis=0)).clip(np.finfo(float).tiny) / len(y)
