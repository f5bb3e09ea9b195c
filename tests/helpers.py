"""Plants, data and plain statements of the formulas, which the tests hold the library against."""

import cvxpy as cp
import numpy as np
from hypothesis import strategies as st

from cpe_core import Cumulative, Experiments, Hybrid, LinearSystem, Mosaic, plants

REACTOR = plants.batch_reactor()
TRUE = np.hstack([REACTOR.A, REACTOR.B])
WEIGHTS = [1.0, -2.0, 0.5, 1.5, -1.0, 0.7, 1.2, -0.8, 2.0, 1.0]
STRUCTURES = [Mosaic(), Mosaic(WEIGHTS), Cumulative(WEIGHTS), Hybrid(3, WEIGHTS)]

seeds = st.integers(0, 2**32 - 1)
weight = st.floats(0.2, 5) | st.floats(-5, -0.2)


def record(plant, lengths, rng, **noise):
    """Runs with uniform inputs and initial states."""
    rng, (n, m) = np.random.default_rng(rng), plant.B.shape
    inputs = [rng.uniform(-1, 1, (length, m)) for length in lengths]
    return plant.simulate(inputs, rng.uniform(-1, 1, (len(lengths), n)), rng=rng, **noise)


def outputs_only(data):
    return Experiments(data.u, y=data.y, dt=data.dt)


def random_plant(rng, n, m, p=None, radius=0.9, feedthrough=False):
    rng = np.random.default_rng(rng)
    A = rng.standard_normal((n, n))
    C = None if p is None else rng.standard_normal((p, n))
    D = rng.standard_normal((p, m)) if feedthrough else None
    return LinearSystem(A * radius / spectral_radius(A), rng.standard_normal((n, m)), C, D)


def in_ball(rng, steps, n, radius):
    directions = rng.standard_normal((steps, n))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return radius * directions * rng.uniform(size=(steps, 1)) ** (1 / n)


def spectral_radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def closed_loop_radius(plant, K):
    return spectral_radius(plant.A + plant.B @ K)


def model_error(model):
    return np.linalg.norm(np.hstack([model.A, model.B]) - TRUE, 2)


def impulse_response(model, steps=15):
    later = [model.C @ np.linalg.matrix_power(model.A, k) @ model.B for k in range(steps)]
    return np.array([model.D, *later])


def plain_hankel(signal, depth):
    columns = [signal[j : j + depth].ravel() for j in range(len(signal) - depth + 1)]
    return np.reshape(columns, (-1, depth * signal.shape[1])).T


def plain_matrix(structure, signals, depth):
    """The matrices of Definitions 2 to 4."""
    weights = structure.weights or np.ones(len(signals))
    parts = [w * plain_hankel(z, depth) for w, z in zip(weights, signals, strict=True)]
    summed = len(parts) if isinstance(structure, Cumulative) else getattr(structure, "summed", 1)
    return np.hstack([sum(parts[:summed]), *parts[summed:]])


def model_mpc(plant, x0, horizon, Q, R, *, reference=0, u_reference=0, last_u=None, **limits):
    """MPC on the true model: the planned inputs and outputs, or None if there is no plan."""
    (n, m), p = plant.B.shape, len(plant.C)
    u, x = cp.Variable((horizon, m)), cp.Variable((horizon + 1, n))
    y = x[:-1] @ plant.C.T + u @ plant.D.T
    r, u_r = np.broadcast_to(reference, y.shape), np.broadcast_to(u_reference, u.shape)
    cost = Q * cp.sum_squares(y - r) + R * cp.sum_squares(u - u_r)
    rules = [x[0] == x0, x[1:] == x[:-1] @ plant.A.T + u @ plant.B.T]
    bounded = {"u_bounds": u, "y_bounds": y}
    if "du_bounds" in limits:
        bounded["du_bounds"] = cp.diff(cp.vstack([last_u[None], u]), axis=0)
    if "soft_weight" in limits:
        excess = cp.Variable((horizon, p))
        bounded["y_bounds"] = y - excess
        cost += limits["soft_weight"] * cp.sum_squares(excess)
    if limits.get("terminal"):
        rules.append(y[-1] == r[-1])
    for name in bounded.keys() & limits.keys():
        low, high = (np.broadcast_to(side, bounded[name].shape) for side in limits[name])
        rules += [bounded[name] >= low, bounded[name] <= high]
    problem = cp.Problem(cp.Minimize(cost), rules)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    assert problem.status in (cp.OPTIMAL, cp.INFEASIBLE)
    return (u.value, y.value) if problem.status == cp.OPTIMAL else None
