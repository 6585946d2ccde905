"""Power system stabilisers, after IEEE Std 421.5. The output adds to the exciter's error."""

from typing import Any

from models.controllers.blocks import (
    NO_LIMIT,
    Blocks,
    ControllerModel,
    Limits,
    Parameters,
    Signals,
    Unsupported,
)
from numerics.tracing import Number, where_above

_RAMP_STAGES = 8  # the most that PSS/E allows


def _check_input(mode: float, remote_bus: float) -> None:
    if mode not in (0, 1, 3, 4, 5):
        raise Unsupported(f"its input of kind {mode:g} is not modelled")
    if remote_bus and mode == 5:
        raise Unsupported("it senses a remote bus")


def _input(mode: Number, s: Signals) -> Number:
    """Pick an input by PSS/E's code: speed, electrical or accelerating power, or voltage."""
    chosen = 0.0
    for code, signal in ((1, s.slip), (3, s.power), (4, s.tm - s.power), (5, s.v)):
        chosen = where_above(mode, code - 0.5, signal, chosen)
    return chosen


def _washout(b: Blocks, name: str, u: Number, gain: Number, time: Number) -> Number:
    """Apply a washout in which s T counts as 1 where T is zero, as in PSS/E."""
    return where_above(gain, 0.0, b.washout(name, u, gain, time), b.lag(name, u, time))


def _cut_out(x: Number, v: Number, c: Any) -> Number:
    return where_above(v, c.VCU, 0.0, where_above(v, c.VCL, x, 0.0))


class Ieeest(ControllerModel):
    def derived(self, f: Parameters, output: float, mva: float) -> Parameters:
        _check_input(f["MODE"], f["BUSR"])
        # The numerator goes over the higher of the two denominators.
        low, high = sorted([(f["A2"], f["A1"]), (f["A4"], f["A3"])])
        filters = {"A1": low[1], "A2": low[0], "A3": high[1], "A4": high[0]}
        return filters | {"VCU": f["VCU"] or NO_LIMIT, "VCL": f["VCL"] or -NO_LIMIT}

    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        x = b.second_order("filter", _input(c.MODE, s), (0.0, 0.0), (c.A1, c.A2))
        x = b.second_order("notch", x, (c.A5, c.A6), (c.A3, c.A4))
        x = b.lead_lag("lead-lag 2", b.lead_lag("lead-lag", x, c.T1, c.T2), c.T3, c.T4)
        x = _washout(b, "washout", x, c.T5, c.T6) * c.KS
        return _cut_out(b.limit(x, Limits("LSMIN", "LSMAX")), s.v, c)


class St2cut(ControllerModel):
    """A stabiliser of two inputs, with cut-outs about the first voltage, its `reference`."""

    def derived(self, f: Parameters, output: float, mva: float) -> Parameters:
        _check_input(f["MODE"], f["BUSR"])
        _check_input(f["MODE2"], f["BUSR2"])
        return {"VCU": f["VCU"] or NO_LIMIT, "VCL": f["VCL"] or -NO_LIMIT}

    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        first = b.lag("input", _input(c.MODE, s), c.T1) * c.K1
        x = first + b.lag("input 2", _input(c.MODE2, s), c.T2) * c.K2
        x = b.lead_lag("lead-lag", _washout(b, "washout", x, c.T3, c.T4), c.T5, c.T6)
        x = b.lead_lag("lead-lag 3", b.lead_lag("lead-lag 2", x, c.T7, c.T8), c.T9, c.T10)
        return _cut_out(b.limit(x, Limits("LSMIN", "LSMAX")), s.v - s.reference, c)


class Pss2a(ControllerModel):
    def derived(self, f: Parameters, output: float, mva: float) -> Parameters:
        """The ramp-tracking filter is N times a lead-lag and M - 1 lags."""
        _check_input(f["MODE"], f["BUSR"])
        _check_input(f["MODE2"], f["BUSR2"])
        if not (min(f["M"], f["N"]) >= 0 and (stages := f["M"] * f["N"]) <= _RAMP_STAGES):
            raise Unsupported(f"M times N is not between 0 and {_RAMP_STAGES}")
        parameters = {}
        for k in range(_RAMP_STAGES):
            parameters[f"LAG{k}"] = f["T9"] if k < stages else 0.0
            parameters[f"LEAD{k}"] = f["T8"] if k < stages and k % f["M"] == 0 else 0.0
        return parameters

    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        first = _washout(b, "washout 1", _input(c.MODE, s), c.TW1, c.TW1)
        first = b.lag("input", _washout(b, "washout 2", first, c.TW2, c.TW2), c.T6)
        second = _washout(b, "washout 3", _input(c.MODE2, s), c.TW3, c.TW3)
        second = b.lag("input 2", _washout(b, "washout 4", second, c.TW4, c.TW4), c.T7) * c.KS2
        x = first + second * c.KS3
        for k in range(_RAMP_STAGES):
            x = b.lead_lag(f"ramp {k}", x, getattr(c, f"LEAD{k}"), getattr(c, f"LAG{k}"))
        x = b.lead_lag("lead-lag", (x - second) * c.KS1, c.T1, c.T2)
        return b.limit(b.lead_lag("lead-lag 2", x, c.T3, c.T4), Limits("VSTMIN", "VSTMAX"))
