"""Whether a case rests in ANDES, and if it does not, which device is at fault."""

from typing import Any

import numpy as np

from models.case import Case
from pipeline.experiment.truths.andes.grid import AndesGrid
from textfiles.errors import first_few

# How far a machine's quantities may move with no event, in pu. The public cases that rest
# stay far below these.
_TOLERATED = {"omega": 1e-5, "v": 1e-3, "vf": 1e-2}
_QUANTITIES = {"omega": "speed", "v": "voltage", "vf": "field voltage"}


class RestCheck:
    """Make it when ANDES has initialised, and ask for `motion` at each step before the event."""

    def __init__(self, grid: AndesGrid, case: Case) -> None:
        self._grid = grid
        self._case = case
        self._addresses = {
            name: np.array([getattr(model, name).a[k] for model, k in grid.machines])
            for name in _TOLERATED
        }
        self._start = self._values()
        self.suspects = self._beyond_limits() or self._unbalanced()

    def motion(self) -> str | None:
        """What has moved since the start, and the likely cause."""
        for name, values in self._values().items():
            moved = np.nan_to_num(abs(values - self._start[name]), nan=np.inf)
            if moved.max() > _TOLERATED[name]:
                site = self._case.sites[moved.argmax()]
                sign = (
                    f"the {_QUANTITIES[name]} at bus {site} moves by over {_TOLERATED[name]:g} pu"
                )
                return f"{sign} with no event; {self.causes(int(moved.argmax()))}"
        return None

    def causes(self, machine: int | None = None) -> str:
        if self.suspects or machine is None:
            return first_few(self.suspects, 4, "; ") or "no model starts amiss"
        unit = self._grid.device(*self._grid.machines[machine]).unit
        of_unit = [str(device) for device in self._grid.devices.values() if device.unit == unit]
        return f"every model starts at rest, so one is unstable, such as {' or '.join(of_unit)}"

    def raised_limits(self) -> list[str]:
        """ANDES moves an upper limit to a starting value that is above it."""
        return [
            f"{limiter.upper.name} of {self._grid.device(model, k)}"
            for model, limiter in self._grid.limiters()
            if getattr(limiter, "mask_upper", None) is not None
            for k in np.flatnonzero(limiter.mask_upper)
        ]

    def _values(self) -> dict[str, Any]:
        dae = self._grid.system.dae
        return {
            name: (dae.x if name == "omega" else dae.y)[addresses]
            for name, addresses in self._addresses.items()
        }

    def _beyond_limits(self) -> list[str]:
        """Name the limiters that hold a state away from where the power flow needs it."""
        found = []
        for model, limiter in self._grid.limiters():
            if not hasattr(limiter, "state") or limiter.state.e is None:
                continue
            for bound, held, side in (
                (limiter.lower, limiter.zl, "below"),
                (limiter.upper, limiter.zu, "above"),
            ):
                for k in np.flatnonzero(held * self._is_unbalanced(model)):
                    found.append(
                        f"{self._grid.device(model, k)} would have to start {side} {bound.name}"
                    )
        return found

    def _is_unbalanced(self, model: Any) -> Any:
        dae, tolerance = self._grid.system.dae, self._grid.system.TDS.config.tol
        residuals = [dae.f[state.a] for state in model.states.values()]
        residuals += [dae.g[variable.a] for variable in model.algebs.values()]
        return ~(abs(np.array(residuals)) < tolerance).all(axis=0)

    def _unbalanced(self) -> list[str]:
        return [
            f"{self._grid.device(model, k)} does not start at rest"
            for model in self._grid.models()
            for k in np.flatnonzero(self._is_unbalanced(model))
        ]
