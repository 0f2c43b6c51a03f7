"""A fuel-optimal soft landing, convexified after Açıkmeşe and Ploen, with the parameters of QOCO's benchmark."""

import cvxpy as cp
import numpy as np

GRAVITY = 9.807
FLIGHT_TIME = 20.0
WET_MASS = 35.0
DRY_MASS = 25.0
LEAST_THRUST = 100.0
MOST_THRUST = 500.0
BURN_RATE = 1 / (100 * GRAVITY)


def powered_descent(steps, start=(9.0, 1.0, 205.0)):
    """Return the CVXPY problem of landing at the origin from `start` in this many steps, with the most fuel left."""
    dt = FLIGHT_TIME / (steps - 1)
    burnt = BURN_RATE * dt * np.arange(steps)
    drift = np.eye(6) + dt * np.eye(6, k=3)
    push = np.vstack([dt**2 / 2 * np.eye(3), dt * np.eye(3)])
    state = cp.Variable((6, steps + 1))
    thrust = cp.Variable((3, steps))
    log_mass = cp.Variable(steps + 1)
    effort = cp.Variable(steps)
    lightest = WET_MASS - MOST_THRUST * burnt
    spare = log_mass[:-1] - np.log(lightest)
    rules = [
        state[:, 0] == [*start, 0, 0, 0],
        state[:, -1] == 0,
        state[:, 1:] == drift @ state[:, :-1] + push @ thrust - GRAVITY * push[:, 2:],
        log_mass[0] == np.log(WET_MASS),
        log_mass[-1] >= np.log(DRY_MASS),
        log_mass[1:] == log_mass[:-1] - BURN_RATE * dt * effort,
        log_mass[:-1] <= np.log(WET_MASS - LEAST_THRUST * burnt),
        spare >= 0,
        cp.norm(thrust, axis=0) <= effort,
        cp.multiply(LEAST_THRUST / lightest, 1 - spare + spare**2 / 2) <= effort,
        effort <= cp.multiply(MOST_THRUST / lightest, 1 - spare),
        thrust[2] >= effort * np.cos(np.pi / 4),
    ]
    return cp.Problem(cp.Maximize(log_mass[-1]), rules)
