"""Tell a quick lag from an inverse response.

Beside slow poles, a quick lag only makes the response a little late. So does a start in the wrong
direction that is too small to be seen, and it fits as well. But it brings a direct term or a zero
outside the unit circle, which a controller would take seriously.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpe_core._base.arrays import Array
from cpe_core._base.linalg import powers

from .form import Candidate, Path
from .likelihood import Fit, Problem
from .moves import BURDEN_OF_PROOF, TRIAL_ROUNDS, contender, with_silent_paths
from .settings import Settings

LAG_FOR_ZERO = "a quick lag in place of a zero"

_VISIBLE = 3.0  # standard deviations of the noise, after the largest move of the input
_STEPS = 200  # within which a response must become visible


class _Dip(NamedTuple):
    """A response that goes the wrong way before it can be seen."""

    path: Path
    silence: int  # the first samples of the response that must be zero to be rid of it
    lateness: float  # the samples by which it holds the response back


def with_lags_for_zeros(problem: Problem, fit: Fit, settings: Settings) -> Fit:
    """A hidden inverse response stays only if it predicts clearly better than a lag would."""
    if settings.feedthrough or settings.order is not None:
        return fit
    if problem.spare(replace(fit.form, order=fit.form.order + 1)) < problem.readings / 4:
        return fit
    price = np.log(problem.readings) + BURDEN_OF_PROOF
    for tap in range(len(fit.form.taps)):
        dips = _hidden_dips(problem, fit, tap)
        if not dips:
            continue
        silent = list(fit.form.silent)
        for dip in dips:
            silent += [dip.path] * (dip.silence - silent.count(dip.path))
        dipless = fit.candidate.reformed(silent=tuple(silent))
        dipless = problem.refined(dipless, fit.covariance, TRIAL_ROUNDS).candidate
        rival = contender(problem, _with_lag(dipless, tap, max(dip.lateness for dip in dips)), fit)
        if rival.deviance < fit.deviance + price:
            rival = with_silent_paths(problem, rival, settings)
            if rival.score < fit.score + 2 * price:  # the lag may cost one number more
                fit = rival
    return fit


def _hidden_dips(problem: Problem, fit: Fit, tap: int) -> list[_Dip]:
    largest_move = np.ptp(problem.records.u[:, fit.form.taps[tap].input])
    thresholds = _VISIBLE * np.sqrt(np.diag(fit.covariance))
    dips = []
    for output, pulses in enumerate(_pulse_response(fit.candidate, tap).T):
        path = Path(output, tap)
        pulses[: fit.form.silent.count(path)] = 0.0  # and not round-off of either sign
        step = np.cumsum(pulses)
        seen = int(np.argmax(largest_move * np.abs(step) > thresholds[output]))
        wrong_way = np.flatnonzero(pulses[:seen] * step[seen] < 0)
        if wrong_way.size == 0 or wrong_way[0] >= fit.form.order:
            continue
        behind = np.flatnonzero(step[:seen] * step[seen] < 0)
        silence, length = wrong_way[0] + 1, np.r_[wrong_way, behind].max() + 1
        # A response that grows as a higher power of time needs longer to make up for a dip.
        dips.append(_Dip(path, silence, length / silence))
    return dips


def _pulse_response(candidate: Candidate, tap: int) -> Array:
    """D, CB, CAB, ... for one tap, with a column for each output."""
    with np.errstate(over="ignore", invalid="ignore"):
        later = candidate.C @ powers(candidate.A, _STEPS) @ candidate.B[:, tap]
    return np.vstack([candidate.D[:, tap], later])


def _with_lag(candidate: Candidate, tap: int, lateness: float) -> Candidate:
    """The tap passes through a new state, which holds it back by `lateness` samples on average."""
    form, pole = candidate.form, lateness / (1 + lateness)
    new, column = form.order, form.states + 1 + tap
    matrix = np.insert(np.insert(candidate.matrix, new, 0.0, axis=0), new, 0.0, axis=1)
    matrix[new, column] = 1.0
    matrix[:, new] = pole * matrix[:, column]
    matrix[:, column] *= 1 - pole
    return Candidate(replace(form, order=form.order + 1), matrix, LAG_FOR_ZERO)
