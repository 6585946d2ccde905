"""The blocks of a controller's diagram, each taking one step of backward Euler.

That is stable for any time constant, passes its input on where the constant is zero, and makes a
limit without windup a clip of the state. All are equations in the sense of `numerics.tracing`.
"""

from collections import defaultdict
from typing import Any, ClassVar, NamedTuple

import numpy as np

from numerics.tracing import Number, where_above

Parameters = dict[str, float]
NO_LIMIT = 1e6
# Every start is beyond these, so such a limit is moved to where its controller starts.
CEILING_AT_START = -np.inf
FLOOR_AT_START = np.inf


class Signals(NamedTuple):
    """What a controller can sense, in pu on its machine's base."""

    reference: Number  # its own set point
    v: Number  # the terminal voltage's magnitude
    slip: Number
    power: Number  # electrical, at the terminals
    tm: Number
    ifd: Number  # the field current, which is E_fd at rest
    vs: Number  # the stabiliser's output
    v_d: Number
    v_q: Number
    i_d: Number
    i_q: Number


class Limits(NamedTuple):
    """A block's bounds, each `scale` times the parameter of that name, plus `offset`."""

    low: str | None
    high: str | None
    scale: Number = 1.0
    offset: Number = 0.0


class Unsupported(Exception):
    """A controller's parameters ask for something that the model here lacks."""


class ControllerModel:
    """A controller's block diagram.

    In `output`, `b` has the blocks, and `c` the record's parameters and those `derived`.
    """

    def derived(self, f: Parameters, output: float, mva: float) -> Parameters:
        """Figures that follow from the record's, or replace them; `output` is that at rest."""
        return {}

    def output(self, b: "Blocks", c: Any, s: Signals) -> Number:
        raise NotImplementedError

    def trace(self, b: "Blocks", c: Any) -> None:
        """Use every parameter and state once."""
        self.output(b, c, Signals._make(np.ones(len(Signals._fields))))

    left_out: ClassVar[dict[str, str]] = {}  # what is not modelled where this parameter is not zero
    valve_ceiling: ClassVar[str] = ""  # a governor's parameter that limits how far it opens


def minimum(a: Number, b: Number) -> Number:
    return where_above(a, b, b, a)


def maximum(a: Number, b: Number) -> Number:
    return where_above(a, b, a, b)


def clipped(x: Number, low: Number, high: Number) -> Number:
    return maximum(minimum(x, high), low)


def dead_band(x: Number, low: Number, high: Number) -> Number:
    """Return how far x is beyond a band, so that there is no step at its edges."""
    return x - clipped(x, low, high)


def if_set(flag: Number, then: Number, otherwise: Number) -> Number:
    return where_above(flag, 0.0, then, otherwise)


class Blocks:
    """One step of `step` seconds. A block's state goes by its name, from `last` to `new`."""

    def __init__(self, parameters: Any, last: dict[str, Number], step: Number) -> None:
        self.parameters = parameters
        self.last = last
        self.step = step
        self.new: dict[str, Number] = {}

    def limit(self, x: Number, limits: Limits | None) -> Number:
        if limits and limits.high:
            x = minimum(x, self._bound(limits, limits.high))
        if limits and limits.low:
            x = maximum(x, self._bound(limits, limits.low))
        return x

    def not_negative(self, x: Number) -> Number:
        return maximum(x, 0.0)

    def kept(self, name: str, x: Number) -> Number:
        """Keep a value for a feedback path, which reads it from `last` in the next step."""
        self.new[name] = x
        return x

    def held(self, name: str) -> Number:
        """A set point, which stays as the rest left it."""
        return self.kept(name, self.last[name])

    def lag(self, name: str, u: Number, time: Number, limits: Limits | None = None) -> Number:
        """1 / (1 + s T)."""
        x = self.last[name]
        return self.kept(name, self.limit(x + (u - x) * (self.step / (time + self.step)), limits))

    def lead_lag(self, name: str, u: Number, lead: Number, lag: Number) -> Number:
        """Apply (1 + s lead) / (1 + s lag). With no lag it is bypassed, as in PSS/E."""
        return u + (self.lead_lag_gain(lead, lag) - 1.0) * self._change(name, u, lag)

    def lead_lag_gain(self, lead: Number, lag: Number) -> Number:
        """Within one step."""
        return where_above(lag, 0.0, (lead + self.step) / (lag + self.step), 1.0)

    def washout(self, name: str, u: Number, gain: Number, time: Number) -> Number:
        """s gain / (1 + s T)."""
        return self._change(name, u, time) * (gain / (time + self.step))

    def integral(self, name: str, rate: Number, limits: Limits | None = None) -> Number:
        return self.kept(name, self.limit(self.last[name] + rate * self.step, limits))

    def offset(self, name: str, rate: Number, limits: Limits) -> Number:
        """An integral that starts at zero, since a set point can take up any other start."""
        return self.integral(name, rate, limits)

    def pi(self, name: str, u: Number, kp: Number, ki: Number, limits: Limits) -> Number:
        integral = self.limit(
            where_above(ki, 0.0, self.last[name] + u * ki * self.step, 0.0), limits
        )
        return self.limit(u * kp + where_above(ki, 0.0, self.kept(name, integral), 0.0), limits)

    def regulator(self, name: str, u: Number, kp: Number, ki: Number, limits: Limits) -> Number:
        """A PI regulator whose integral keeps its value if K_i is zero, as when it is frozen."""
        return self.limit(u * kp + self.integral(name, u * ki, limits), limits)

    def second_order(
        self, name: str, u: Number, above: tuple[Number, Number], below: tuple[Number, Number]
    ) -> Number:
        """Apply (1 + a1 s + a2 s^2) / (1 + b1 s + b2 s^2)."""
        (a1, a2) = above
        (b1, b2) = below
        h = self.step
        before = self.last[f"{name} rate"]
        rate = (before * b2 + (u - self.last[name]) * h) / (b2 + h * (b1 + h))
        self.kept(f"{name} rate", rate)
        return self.integral(name, rate) + rate * a1 + (rate - before) * (a2 / h)

    def _change(self, name: str, u: Number, time: Number) -> Number:
        """How far the input is from its lagged self."""
        change = u - self.last[name]
        self.lag(name, u, time)
        return change

    def _bound(self, limits: Limits, name: str) -> Number:
        return getattr(self.parameters, name) * limits.scale + limits.offset


class UnlimitedBlocks(Blocks):
    """Blocks in NumPy, for finding a rest.

    No limit acts, and each says what parameter it would need.
    """

    def __init__(self, parameters: Any, last: dict[str, Number], step: Number) -> None:
        super().__init__(parameters, last, step)
        self.needed: dict[str, Number] = defaultdict(lambda: np.nan)
        self.met: Number = 0.0  # a sum that changes with whatever decides if a limit acts

    def limit(self, x: Number, limits: Limits | None) -> Number:
        if limits:
            parameter = np.divide(x - limits.offset, limits.scale)
            self.met = self.met + parameter
            for name, further in ((limits.low, np.fmin), (limits.high, np.fmax)):
                if name:
                    stated = getattr(self.parameters, name)
                    self.needed[name] = further(self.needed[name], further(stated, parameter))
        return x

    def not_negative(self, x: Number) -> Number:
        return x

    def offset(self, name: str, rate: Number, limits: Limits) -> Number:
        return self.kept(name, 0 * rate)
