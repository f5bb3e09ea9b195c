"""What a long regression on lagged samples shows before any model is chosen.

It has no order to get wrong, so it can tell when each output starts to answer each input, and
whether the inputs answer the outputs.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from cpe_core._base.arrays import Array, nonzero

from .form import Tap
from .guesses import filled_signals
from .likelihood import Problem

LONGEST_DELAY = 150
_OWN_LAGS = 8  # of the output, which stand in for the plant's and the noise's dynamics
_LEADS = 3  # later inputs in which to look for an answer to the output
_RESPONSE = 4.0  # the t² above which a lag speaks for a response
_FEEDBACK_LEVEL = 1e-4  # the chance of seeing feedback in open-loop data
_REPEATS = 0.3  # an input repeats itself at the lag that brings this much less news than the last
_RIDGE = 1e-10  # of a regressor's energy; lets the Cholesky factor pass dependent regressors


class Lags(NamedTuple):
    onsets: Array  # (outputs, inputs): the first lag with a visible effect, or -1 if none has
    under_feedback: bool
    variances: tuple[float, ...]  # of each output's errors


def scan(problem: Problem) -> Lags:
    """A run's first outputs answer inputs that were not recorded, and blur the onsets.

    So once a first pass has shown how many those are, a second leaves them out.
    """
    first = _scan(problem, 0)
    skip = int(first.onsets.max()) + _OWN_LAGS
    if first.onsets.max() <= 2 or problem.records.at_rest or 4 * skip > problem.longest:
        return first
    second = _scan(problem, skip)
    # The first samples may have held the only step.
    return second._replace(onsets=np.where(second.onsets < 0, first.onsets, second.onsets))


def _scan(problem: Problem, skip: int) -> Lags:
    m, p = problem.records.u.shape[1], problem.outputs
    own = int(np.clip(problem.longest // 12, 1, _OWN_LAGS))
    signals = filled_signals(problem, tuple(Tap(j, 0) for j in range(m)))
    signals = [signal for signal in signals if len(signal) > skip + own + _LEADS]
    rows = sum(len(signal) - skip - own - _LEADS for signal in signals)
    affordable = (rows // 2 - own - 1) // m - _LEADS - 3
    deepest = min(LONGEST_DELAY + own, problem.longest // 2 + own, affordable)
    if deepest < own + 1:
        return Lags(np.zeros((p, m), dtype=int), False, (0.0,) * p)

    table = _table(problem, signals, own, deepest, skip)
    gram = table.T @ table
    gram = gram + np.diag(_RIDGE * np.diag(gram) + np.finfo(float).tiny)
    inputs = np.arange(m * (_LEADS + deepest + 1)).reshape(m, -1)  # the newest lead first
    outputs = inputs.size + np.arange(p * (own + 1)).reshape(p, -1)
    leads, constant = inputs[:, :_LEADS].ravel(), len(gram) - 1
    lagged = [_before_it_repeats(gram, columns[_LEADS:], constant) for columns in inputs]

    # In open loop an error is independent of the input. Under feedback it shows in later inputs,
    # and in the present one, where only a bent function of it can tell that from a direct term.
    echoes, evidence, variances = np.r_[leads, constant - 2 * m + np.arange(2 * m)], 0.0, []
    for y in outputs:
        t_squared, variance = _increments(gram, np.r_[constant, y[1:], *lagged], echoes, y[0], rows)
        evidence += t_squared.sum()
        variances.append(variance)
    under_feedback = bool(evidence > chdtri(p * len(echoes), _FEEDBACK_LEVEL))
    first = 1 if under_feedback else 0  # the same instant's input then answers the output

    onsets = np.zeros((p, m), dtype=int)
    for i, j in np.ndindex(p, m):
        others = [columns[first:] for k, columns in enumerate(lagged) if k != j]
        known = np.r_[constant, outputs[i, 1:], *others]
        oldest_first = lagged[j][first:][::-1]
        t_squared, _ = _increments(gram, known, oldest_first, outputs[i, 0], rows)
        onsets[i, j] = _onset(t_squared[::-1], first)
    return Lags(onsets, under_feedback, tuple(variances))


def tap_choices(lags: Lags) -> list[tuple[Tap, ...]]:
    """The taps worth a search: a delay for each path, one for each input, and none."""
    by_path, by_input, none = [], [], []
    for j, column in enumerate(lags.onsets.T):
        # An onset at lag 1 is the one step that every sampled plant takes.
        delays = sorted({int(onset) if onset > 1 else 0 for onset in column if onset >= 0}) or [0]
        distinct = [d for d, before in zip(delays[1:], delays, strict=False) if d > before + 2]
        by_path += [Tap(j, delay) for delay in (delays[0], *distinct)]
        by_input.append(Tap(j, delays[0]))
        none.append(Tap(j, 0))
    return list(dict.fromkeys([tuple(by_path), tuple(by_input), tuple(none)]))


def _table(problem: Problem, signals: list[Array], own: int, deepest: int, skip: int) -> Array:
    """A row a sample: each input's leads and lags, each output's lags, the bends, and 1."""
    m, tables = problem.records.u.shape[1], []
    for signal in signals:
        u, y = signal[:, :m], signal[:, -problem.outputs :]
        times = np.arange(skip + own, len(signal) - _LEADS)[:, None]
        sources = times - np.arange(-_LEADS, deepest + 1)
        inputs = u.T[:, sources.clip(0)]
        if problem.records.at_rest:
            inputs *= sources >= 0
        outputs = y.T[:, times - np.arange(own + 1)]
        tables.append(np.hstack([*inputs, *outputs, np.ones((len(times), 2 * m + 1))]))
    table = np.vstack(tables)
    present = np.arange(m) * (_LEADS + deepest + 1) + _LEADS
    past = table[:, np.r_[(present[:, None] + np.arange(1, own + 1)).ravel(), -1]]
    news = table[:, present] - past @ np.linalg.lstsq(past, table[:, present])[0]
    news /= nonzero(news.std(axis=0))
    table[:, -2 * m - 1 : -1] = np.hstack([np.tanh(news), np.tanh(3 * news)])
    return table


def _before_it_repeats(gram: Array, columns: Array, constant: int) -> Array:
    """An input's lags, up to its period: later ones could stand in for the early ones."""
    chosen = np.r_[constant, columns]
    news = np.diag(np.linalg.cholesky(gram[np.ix_(chosen, chosen)]))[1:] ** 2
    drops = news[1:] < _REPEATS * news[:-1]
    drops[:_OWN_LAGS] = False  # a smooth input's first lags bring less and less
    return columns[: np.argmax(drops) + 1] if drops.any() else columns


def _increments(
    gram: Array, known: Array, added: Array, target: int, rows: int
) -> tuple[Array, float]:
    """The t² of each added regressor, given all before it, and the variance that is left."""
    chosen = np.r_[known, added, target]
    last = np.linalg.cholesky(gram[np.ix_(chosen, chosen)])[-1]
    variance = last[-1] ** 2 / (rows - len(chosen))
    return last[len(known) : -1] ** 2 / variance, variance


def _onset(t_squared: Array, first: int) -> int:
    """The lag before which the evidence for silence is greatest."""
    silence = np.r_[0.0, np.cumsum(_RESPONSE - t_squared)]
    # Lags after the response has ended are silent too, so the first clear response ends the scan.
    clear = np.maximum.accumulate(silence) - silence > 5 * _RESPONSE
    if not clear.any():
        return -1
    return first + int(np.argmax(silence[: np.argmax(clear)]))
