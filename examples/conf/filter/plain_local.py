"""The method of `local`: a cubature Kalman filter (Arasaratnam and Haykin, 2009) for one machine.

The current is the input and the voltage the measurement, after Singh and Pal (2014). The state is
delta, omega, e'_q, e'_d, T_m, E_fd, k_d, k_q, and the last frame's true i_d and i_q. Each point
has three more entries: the new current's noise, and where in the frame any step of it came.

`local` adds to this: it leaves out outliers, bridges gaps, notices a start in motion, and widens
its bands for errors in the machine's figures. This filter starts again after any missing current.
"""

import numpy as np

from gridsweep.estimators import MachineFilter, MachineProblem, Terminals
from gridsweep.filters import Halted, Innovation

STATES, NOISES = 10, 3
MOVING = [1, 2, 3, 6, 7]  # the speed and the fluxes; T_m and E_fd are random walks


class PlainLocal(MachineFilter):
    def __init__(
        self, problem: MachineProblem, first: Terminals, *, torque_drift: float, field_drift: float
    ) -> None:
        super().__init__(problem, first)
        self.mean, self.covariance = problem.prior(first)
        ed_drift = 1e-3 if problem.constants.ed_rate else 1e-9
        tm_drift = torque_drift * max(abs(self.mean[4]), 1)
        drifts = np.array([5e-4, 5e-3, 1e-3, ed_drift, tm_drift, field_drift, 1e-3, 1e-3, 0, 0])
        self.drift = np.maximum(drifts, 1e-9) ** 2 * problem.period
        self.drift[:6] += problem.process_noise
        self.last_change, self.widening = 0j, 1.0

    def step(self, terminals: Terminals) -> Innovation | None:
        voltage, current, voltage_std, current_std = terminals
        if np.isnan(current):
            raise Halted("there is no current to drive the model")

        # 1. The cubature points of the state, with its drift added, and of the noises.
        root = np.eye(STATES + NOISES)
        noise = np.diag(self.drift * self.widening)
        root[:STATES, :STATES] = np.linalg.cholesky(self.covariance + noise)
        points = np.sqrt(len(root)) * np.hstack([root, -root])
        states, (along, across, timing) = points[:STATES] + self.mean[:, None], points[STATES:]
        currents = current + current_std * (along + 1j * across) * np.exp(1j * np.angle(current))

        # 2. Move each on by a frame, and take the joint moments of the state and the voltage.
        states, voltages = self.advance(states, currents, timing * self.jump(current, current_std))
        images = np.vstack([states, voltages.real, voltages.imag])
        predicted, joint = images.mean(axis=1), np.cov(images, bias=True)
        self.last_change = complex(*(predicted[[9, 8]] - self.mean[[9, 8]]))
        self.mean, self.covariance = predicted[:STATES], joint[:STATES, :STATES]
        if np.isnan(voltage):
            return None

        # 3. Condition on the voltage. R has a floor, for what the model lacks.
        residual = np.array([voltage.real, voltage.imag]) - predicted[STATES:]
        spread = joint[STATES:, STATES:] + (voltage_std**2 + 2e-4**2) * np.eye(2)
        gain = joint[:STATES, STATES:] @ np.linalg.inv(spread)
        self.mean = self.mean + gain @ residual
        self.covariance = self.covariance - gain @ spread @ gain.T

        # 4. Covariance matching: the drift grows while the innovations are too large.
        nis = residual @ np.linalg.solve(spread, residual)
        self.widening = np.clip(self.widening * np.exp(0.2 * (min(nis / 2, 12) - 1.5)), 1, 1e6)
        return Innovation(residual, spread.diagonal(), nis)

    def jump(self, current: complex, current_std: float) -> complex:
        """As i_q + j i_d, the spread of a step that neither the last swing nor noise explains."""
        ahead = complex(self.on_rotor(current, self.angle_ahead(self.mean)))
        change = ahead - complex(*self.mean[[9, 8]])
        jump, by_noise = min(change, change - self.last_change, key=abs), 8 * current_std**2
        return 0.35 * jump * (1 - by_noise / abs(jump) ** 2) if abs(jump) ** 2 > by_noise else 0j

    def advance(self, x: np.ndarray, currents: np.ndarray, jumps: np.ndarray) -> tuple:
        """Modified Euler, with the current in a straight line on the rotor's axes."""
        steps, start = self.problem.steps, x[9] + 1j * x[8]
        change = self.on_rotor(currents, self.angle_ahead(x)) - start
        dt = self.problem.period / steps
        for k in range(steps):
            first = self.rates(x, start + jumps + change * k / steps)
            second = self.rates(x + first * dt, start + jumps + change * (k + 1) / steps)
            x = x + (first + second) * dt / 2
        end = self.on_rotor(currents, x[0])
        x[8], x[9] = end.imag, end.real
        return x, self.problem.terminal_voltage(x[8], x[9], *x[MOVING[1:]]) * np.exp(1j * x[0])

    def rates(self, x: np.ndarray, current: np.ndarray) -> np.ndarray:
        slip, fluxes, rates = x[1] - self.problem.synchronous, x[MOVING[1:]], np.zeros_like(x)
        rates[0] = slip
        rates[MOVING] = self.problem.rates(x[4], x[5], current.imag, current.real, slip, *fluxes)
        return rates

    def angle_ahead(self, x: np.ndarray) -> np.ndarray:
        return x[0] + (x[1] - self.problem.synchronous) * self.problem.period

    @staticmethod
    def on_rotor(current: np.ndarray | complex, angle: np.ndarray) -> np.ndarray:
        """i_q + j i_d."""
        return np.conj(current * np.exp(-1j * angle))
