"""Find a spike that the search has explained with states of its own.

Every run has a free initial state, so a few quick states can mimic any of its first readings. The
winner's errors then show nothing, but those of a smaller model do.
"""

import numpy as np

from cpe_core._base.arrays import Array

from .faults import SPIKE
from .likelihood import Fit, Problem

_OPENING = 10  # samples at the start of a run, beyond which spare states cannot reach
_SHARE = 0.4  # of all the squared error that the winner's further states remove


def reading_that_bought_states(problem: Problem, winner: Fit, rivals: list[Fit]) -> Array:
    """A mask of the one early reading, if any, that is a main reason for the winner's size."""
    found = np.zeros(problem.records.y.shape, dtype=bool)
    smaller = [fit for fit in rivals if fit.form.states < winner.form.states]
    if not smaller or problem.is_exact(winner):
        return found
    variances = np.diag(winner.covariance)
    least = _squared_errors(problem, winner).sum(axis=0)
    openings = np.unique((problem.records.starts[:, None] + np.arange(_OPENING)).ravel())
    openings = openings[openings < len(found)]
    for rival in smaller:
        if not np.isfinite(rival.score):
            continue
        squares = _squared_errors(problem, rival)
        large = np.maximum(_SHARE * (squares.sum(axis=0) - least), SPIKE**2 * variances)
        excess = squares[openings] / large
        if excess.max() > 1:
            place, output = np.unravel_index(excess.argmax(), excess.shape)
            found[openings[place], output] = True
            break
    return found


def _squared_errors(problem: Problem, fit: Fit) -> Array:
    return np.asarray(np.nan_to_num(problem.records.y - problem.predictions(fit)) ** 2)
