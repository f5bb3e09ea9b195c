"""The controllers that the MPC benchmark compares, each behind one calling convention."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import daqp
import numpy as np
from numpy.typing import NDArray

import cpe_core as cpe

Array = NDArray[Any]
# Given a past window, do what is not to be timed and return the call that is.
Stepper = Callable[[Array, Array], Callable[[], Any]]

PLANT = cpe.plants.batch_reactor()
PAST, Q, R = 4, 3.0, 0.01
STATES, INPUTS = PLANT.B.shape


@dataclass(frozen=True)
class Case:
    u: Array
    y: Array
    horizon: int
    bounded: bool


def ours(case: Case) -> Stepper:
    step = cpe.PredictiveController(
        cpe.Experiments(case.u, y=case.y),
        horizon=case.horizon,
        past=PAST,
        Q=Q,
        R=R,
        u_bounds=(-1, 1) if case.bounded else None,
    ).step
    return lambda u, y: lambda: step(u, y)


def bare_daqp(case: Case) -> Stepper:
    """The solver call alone, on the problem that the true model condenses to."""
    power = [np.linalg.matrix_power(PLANT.A, k) for k in range(case.horizon)]
    forced = sum(
        np.kron(np.eye(case.horizon, k=-k - 1), power[k] @ PLANT.B) for k in range(case.horizon)
    )
    assert isinstance(forced, np.ndarray)
    size = INPUTS * case.horizon
    hessian, no_rows = Q * forced.T @ forced + R * np.eye(size), np.zeros((0, size))
    high = np.full(size, 1.0 if case.bounded else 1e30)
    low = -high

    def prepare(u: Array, y: Array) -> Callable[[], Any]:
        slope = Q * forced.T @ np.vstack(power) @ (PLANT.A @ y[-1] + PLANT.B @ u[-1])
        if daqp.solve(hessian, slope, no_rows, high, low)[2] != 1:
            raise RuntimeError("daqp failed")
        return lambda: daqp.solve(hessian, slope, no_rows, high, low)[0]

    return prepare


def plain_cvxpy(case: Case) -> Stepper:
    U, Y = (cpe.hankel(signal, PAST + case.horizon) for signal in (case.u, case.y))
    (Up, Uf), (Yp, Yf) = np.vsplit(U, [INPUTS * PAST]), np.vsplit(Y, [STATES * PAST])
    g, window = cp.Variable(U.shape[1]), cp.Parameter(len(Up) + len(Yp))
    rules = [np.vstack([Up, Yp]) @ g == window] + [Uf @ g <= 1, Uf @ g >= -1] * case.bounded
    cost = Q * cp.sum_squares(Yf @ g) + R * cp.sum_squares(Uf @ g)
    problem = cp.Problem(cp.Minimize(cost), rules)

    def step(u: Array, y: Array) -> Array:
        window.value = np.r_[u.ravel(), y.ravel()]
        problem.solve(solver=cp.OSQP)
        if problem.status != cp.OPTIMAL:
            raise RuntimeError(problem.status)
        return Uf @ g.value

    return lambda u, y: lambda: step(u, y)


def direct_data_driven_mpc(case: Case) -> Stepper:
    from direct_data_driven_mpc import lti_data_driven_mpc_controller as package

    controller = package.LTIDataDrivenMPCController(
        n=PAST,
        m=INPUTS,
        p=STATES,
        u_d=case.u,
        y_d=case.y,
        L=case.horizon,
        Q=Q * np.eye(STATES * case.horizon),
        R=R * np.eye(INPUTS * case.horizon),
        u_s=np.zeros((INPUTS, 1)),
        y_s=np.zeros((STATES, 1)),
        U=np.tile([-1.0, 1.0], (INPUTS, 1)) if case.bounded else None,
        controller_type=package.LTIDataDrivenMPCType.NOMINAL,
        use_terminal_constraints=False,
    )

    def step(u: Array, y: Array) -> Array:
        controller.set_past_input_output_data(u.reshape(-1, 1), y.reshape(-1, 1))
        controller.update_and_solve_data_driven_mpc()
        return controller.get_optimal_control_input_at_step(0)

    return lambda u, y: lambda: step(u, y)


def deepctools(case: Case) -> Stepper:
    import deepctools as package

    reduced = case.horizon > 5  # without its SVD, setting up the large case takes minutes
    columns = len(case.u) - PAST - case.horizon + 1
    limits = {"lbu": -np.ones(INPUTS), "ubu": np.ones(INPUTS)}
    controller = package.deepctools(
        u_dim=INPUTS,
        y_dim=STATES,
        T=len(case.u),
        Tini=PAST,
        Np=case.horizon,
        ud=case.u,
        yd=case.y,
        Q=Q * np.eye(STATES * case.horizon),
        R=R * np.eye(INPUTS * case.horizon),
        lambda_g=np.zeros((columns, columns)),
        sp_change=False,
        us=np.zeros((1, INPUTS)),
        ys=np.zeros((1, STATES)),
        ineqconidx={"u": list(range(INPUTS))} if case.bounded else None,
        ineqconbd=limits if case.bounded else None,
        svd=reduced,
    )
    controller.init_DeePCsolver(
        uloss="u", opts={"ipopt.print_level": 0, "print_time": 0, "ipopt.sb": "yes"}
    )

    def step(u: Array, y: Array) -> Array:
        plan = controller.solver_step(u.reshape(-1, 1), y.reshape(-1, 1))[0]
        if not (stats := controller.solver.stats())["success"]:
            raise RuntimeError(stats["return_status"])
        return plan

    return lambda u, y: lambda: step(u, y)
