"""Maximum likelihood for one form, and the score by which forms are compared."""

from dataclasses import dataclass, replace

import numpy as np

from cpe_core._base.arrays import Array, nonzero

from . import freedom
from .evaluation import LEAST_NOISE, Evaluation
from .form import Candidate, Form, mirrored
from .records import Pieces, Records, after_first, batches
from .restriction import Restriction

ROUNDS = 25  # of refinement, for a form that may win
MOST_GROWTH = 1e6  # of a predictor's state over a piece; each factor of ten costs a digit

# Levenberg-Marquardt's damping, as a share of the largest curvature.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-16, 1e2
_RAISE, _LOWER = 10, 30
_SETTLED = 0.1  # a gain in twice the log-likelihood that no decision would notice
_CRAWL = 5e-4  # a relative gain in squared error so small that further rounds are not worth it
_HARDLY_MOVES = 0.6  # time constants in a run
_FEW_READINGS = 500  # with fewer, the criterion's own price lets too many chance modes in
_CRUMB = 6  # samples
_SLOW_IS_ODD, _SUSPICION = (
    100,
    4,
)  # in runs of so many samples, such a state pays so many times over
_CHANCE = 2.0  # standard deviations by which the pieces' unknowns must beat chance


@dataclass(frozen=True, eq=False)
class Fit:
    candidate: Candidate
    covariance: Array  # of the errors
    deviance: float  # -2 log-likelihood, less a constant
    penalty: float
    objective: float = np.inf  # what the refinement lowers

    @property
    def form(self) -> Form:
        return self.candidate.form

    @property
    def score(self) -> float:
        return self.deviance + self.penalty


class Problem:
    """Some pieces of the records. Scores on one problem can be compared; lower is better."""

    def __init__(self, records: Records, pieces: Pieces, history: int = 0) -> None:
        """`history` is the longest delay that a candidate may have."""
        pieces = after_first(records, pieces, history)
        self.records, self.pieces, self.history = records, pieces, history
        self.batches = batches(records, pieces)
        self._restriction = Restriction(pieces, records.at_rest)
        self.outputs, self.longest = records.y.shape[1], int(pieces.lengths.max())
        # Pieces of a few samples can neither show a slow disturbance nor soak one up.
        self.is_in_crumbs = bool(pieces.lengths.mean() < _CRUMB)
        self.very_slow = float(np.exp(-0.5 / self.longest))  # a time constant of two runs
        self._by_output = sum(batch.counts.sum(axis=(0, 1)) for batch in self.batches)
        self._by_piece = np.concatenate([batch.counts.sum(axis=(1, 2)) for batch in self.batches])
        self._from_rest = np.concatenate([batch.from_rest for batch in self.batches])
        self.readings = int(self._by_piece.sum())
        # Correlation between the outputs' errors can be used only if they are read together.
        self._read_together = all((b.counts == b.counts[..., :1]).all() for b in self.batches)

    def driving(self, form: Form) -> int:
        return len(form.taps) + self.records.constant.shape[1]

    def errors(self, candidate: Candidate, covariance: Array) -> Evaluation:
        return Evaluation(candidate, covariance, self.batches)

    def predictions(self, fit: Fit) -> Array:
        """One step ahead, in the shape of the records' outputs. NaN outside the pieces."""
        found = np.full(self.records.y.shape, np.nan)
        for errors in self.errors(fit.candidate, fit.covariance):
            inside = errors.batch.inside
            found[errors.batch.places[inside]] = errors.predictions()[inside]
        return found

    def _errors_if_admissible(self, candidate: Candidate, covariance: Array) -> Evaluation | None:
        try:
            return self.errors(candidate, covariance) if self._is_admissible(candidate) else None
        except OverflowError:
            return None

    def _is_admissible(self, candidate: Candidate) -> bool:
        """A predictor must forget its past. Without a noise model it need only not overflow."""
        if not np.isfinite(candidate.matrix).all():
            return False
        if candidate.form.radius < np.inf and candidate.plant_radius >= candidate.form.radius:
            return False
        if candidate.form.corrected:
            return candidate.predictor_radius < 1
        limit = 1.0 if candidate.form.noise else MOST_GROWTH ** (1 / self.longest)
        return candidate.predictor_radius <= limit

    def started(self, candidate: Candidate, covariance: Array) -> tuple[float, Candidate]:
        """The best B and D for the candidate's A, C and K, and the whitened squares they leave."""
        errors = self._errors_if_admissible(candidate, covariance)
        if errors is None:
            return np.inf, candidate
        directions = freedom.input_directions(candidate, self.records.at_rest)
        curvature, pull = errors.normal_equations(directions)
        size = nonzero(np.sqrt(np.diag(curvature)))
        size = size.clip(1e-6 * size.max())  # a column that the unknowns absorb must stay small
        scaled = curvature / np.outer(size, size)
        step = np.linalg.lstsq(scaled, pull / size, rcond=1e-10)[0] / size
        return errors.squares() - pull @ step, self.moved(candidate, directions, step)

    def restarted(self, candidate: Candidate, covariance: Array, rounds: int) -> Fit:
        """For a candidate whose B and D no longer suit it."""
        return self.refined(self.started(candidate, covariance)[1], covariance, rounds)

    def refined(self, candidate: Candidate, covariance: Array, rounds: int) -> Fit:
        """Up to `rounds` Levenberg-Marquardt steps."""
        candidate = freedom.with_silent_paths(candidate, self.records.at_rest)
        if rounds > 0 and self._is_admissible(candidate):
            candidate = freedom.normalised(candidate, self.longest)
        errors = self._errors_if_admissible(candidate, covariance)
        if errors is None:
            return Fit(candidate, covariance, np.inf, 0.0)
        fit, damping, crawls = self._judged(errors), _FIRST_DAMPING, 0
        ratios = np.diag(fit.covariance) / np.diag(covariance)
        if ratios.max() > 2 * ratios.min():  # the outputs were weighted by another fit's errors
            errors = self.errors(candidate, fit.covariance)
            fit = self._judged(errors)
        for _ in range(rounds):
            better, errors, damping = self._step(fit, errors, damping)
            gain, fit = fit.objective - better.objective, better
            crawls = crawls + 1 if gain < _CRAWL * self.readings else 0
            if gain <= 0 or crawls > 1 + rounds // 20:  # a longer refinement is more patient
                break
        return replace(fit, penalty=self._penalty(fit, errors))

    def uncertainty(self, fit: Fit) -> Array:
        """Changes of the matrix, whose sum with standard normal weights mimics its error."""
        errors = self.errors(fit.candidate, fit.covariance)
        directions = errors.directions()
        values, vectors = np.linalg.eigh(errors.normal_equations(directions)[0])
        values = values.clip(_LEAST_DAMPING * values.max())
        inflation = self.readings / max(self.spare(fit.form) + self.unknowns(fit.form), 1)
        return np.tensordot((vectors * np.sqrt(inflation / values)).T, directions, 1)

    def is_exact(self, fit: Fit) -> bool:
        """Whether only rounding is left of the errors."""
        return bool((np.diag(fit.covariance) < 2 * (self.records.rounding + LEAST_NOISE**2)).all())

    def unknowns(self, form: Form) -> int:
        """The number of readings that the pieces' own unknowns take up."""
        each = form.states + form.baseline * self.outputs - form.order * self._from_rest
        return int(np.minimum(self._by_piece, each).sum())

    def spare(self, form: Form) -> int:
        return self.readings - self.unknowns(form) - freedom.parameter_count(form, self.outputs)

    def _penalty(self, fit: Fit, errors: Evaluation) -> float:
        """The Bayesian information criterion's, and more for what each piece may choose."""
        form, pieces = fit.form, len(self._by_piece)
        # The deviance counts every reading, though the unknowns have used some up.
        inflation = self.readings / max(self.readings - self.unknowns(form), 1)
        price = inflation * np.log(max(self.readings, _FEW_READINGS))
        delays = sum(tap.delay > 0 for tap in form.taps)
        count = (
            freedom.parameter_count(form, self.outputs) + delays + form.baseline * self.outputs / 2
        )

        # An unknown costs what it would if it were drawn at random for each piece: the logarithm of
        # its variance over the noise's. For less, a needless state or level would soak up a slow
        # disturbance run by run. Even one that finds only white noise must beat chance.
        variances = np.sort(errors.variances_of_unknowns(fit.covariance))[::-1]
        at_random = 0.0 if self.is_in_crumbs else (pieces - 1) * np.log(variances.clip(1))
        users = (self._by_piece[:, None] > np.arange(1, len(variances) + 1)).sum(axis=0)
        by_chance = _CHANCE * np.sqrt(2 * users) * self.readings / max(self.spare(form), 1)
        # A state that hardly moves within a run can pose as its level, which is the plainer story.
        poses = np.abs(np.linalg.eigvals(fit.candidate.A) - 1) < _HARDLY_MOVES / self.longest
        price_of_posing = (pieces + price) * (_SUSPICION if self.longest >= _SLOW_IS_ODD else 1)
        for_pieces = np.maximum(at_random, by_chance).sum() + poses.sum() * price_of_posing

        # Without noise, rounding errors have patterns, and tracing them is no gain.
        traced = (self.records.rounding / np.diag(np.linalg.cholesky(fit.covariance)) ** 2).clip(1)
        return float(price * count + for_pieces + self._by_output @ np.log(traced))

    def _step(self, fit: Fit, errors: Evaluation, damping: float) -> tuple[Fit, Evaluation, float]:
        """A better fit if some damping gives one, its errors, and the damping to go on with."""
        directions = errors.directions()
        if len(directions) == 0:
            return fit, errors, damping
        curvature, pull = errors.normal_equations(directions)
        pull -= (
            errors.size(fit.covariance) / 2 * self._restriction.slopes(fit.candidate, directions)
        )
        values, vectors = np.linalg.eigh(curvature)  # which serves every damping
        values, pull = values.clip(0), vectors.T @ pull
        promised = (pull**2 / (values + 100 * _LEAST_DAMPING * values[-1])).sum()
        if promised < _SETTLED * errors.size(fit.covariance):
            return fit, errors, damping
        while damping < _MOST_DAMPING:
            step = vectors @ (pull / (values + damping * values[-1]))
            trial = self.moved(fit.candidate, directions, step)
            trial_errors = self._errors_if_admissible(trial, fit.covariance)
            if trial_errors is not None:
                better = self._judged(trial_errors)
                if better.objective < fit.objective:
                    return better, trial_errors, max(damping / _LOWER, _LEAST_DAMPING)
            damping = max(damping * _RAISE, values[0] / values[-1])
        return fit, errors, damping

    def moved(self, candidate: Candidate, directions: Array, step: Array) -> Candidate:
        moved = replace(candidate, matrix=candidate.matrix + np.tensordot(step, directions, 1))
        # A random walk's pole is 1. Refusing each step that crosses it would stall the search.
        noise = moved.A[moved.form.order :, moved.form.order :]
        if noise.size and np.isfinite(noise).all():
            noise[:] = mirrored(noise, 1.0)
        return freedom.with_silent_paths(moved, self.records.at_rest)

    def _judged(self, errors: Evaluation) -> Fit:
        candidate, products = errors.candidate, np.zeros((self.outputs, self.outputs))
        for batch in errors:
            e = batch.e.reshape(-1, self.outputs)
            products += e.T @ e
        if not self._read_together:
            products = np.diag(np.diag(products))
        left = max(1 - self.unknowns(candidate.form) / self.readings, 1 / self.readings)
        covariance = products / (left * self._by_output.clip(1))
        # Two sensors may share all their noise, and the covariance must stay invertible.
        covariance += np.diag(LEAST_NOISE**2 + 1e-9 * np.diag(covariance))
        variances = np.diag(np.linalg.cholesky(covariance)) ** 2
        deviance = float(self._by_output @ np.log(variances))
        objective = left * deviance + self._restriction.value(candidate)
        return Fit(candidate, covariance, deviance, 0.0, objective)


def best(fits: list[Fit]) -> Fit:
    return min(fits, key=lambda fit: fit.score)
