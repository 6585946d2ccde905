"""All machines' results as plain arrays, since xarray would load Dask."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gridsweep.calibration.variables import PLANT_VARIABLES, Verdict
from numerics.arrays import Array, Mask

if TYPE_CHECKING:
    import xarray as xr

_MEANINGS = {
    "machine": "the plant's bus, with a lone unit's place among that bus's units",
    "member": "place of a unit in its plant",
    "axis": "part of a current",
    "mean": "part of a plant or model, and figure",
    "event": "recording, and the time of the disturbance if it has several",
    "signal": "what is compared",
    "parameter": "part of the plant, and figure",
    "parameter_2": "part of the plant, and figure",
}


@dataclass(frozen=True)
class Results:
    """Some of `PLANT_VARIABLES`, each with a first dimension for the machines."""

    arrays: dict[str, NDArray[Any]]
    labels: dict[str, list[str]]  # by dimension
    time: Array  # (event, frame)

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.arrays[name]

    @classmethod
    def from_dataset(cls, dataset: "xr.Dataset") -> "Results":
        """Read all but the courses, which are large and which no table needs."""
        arrays = {
            str(name): variable.values
            for name, variable in dataset.data_vars.items()
            if "frame" not in variable.dims
        }
        labels = {dim: dataset[dim].values.tolist() for dim in _MEANINGS if dim in dataset.coords}
        return cls(arrays, labels, dataset["time"].values)

    def to_dataset(self) -> "xr.Dataset":
        """Return them as docs/store.md describes them."""
        import xarray as xr

        variables = {
            name: (
                ("machine", *PLANT_VARIABLES[name].dims),
                values,
                PLANT_VARIABLES[name].attributes,
            )
            for name, values in self.arrays.items()
        }
        coordinates: dict[str, Any] = {
            dim: (dim, np.array(labels, object), {"units": "1", "long_name": _MEANINGS[dim]})
            for dim, labels in self.labels.items()
        }
        about_time = {"units": "s", "long_name": "time in its recording"}
        return xr.Dataset(
            variables, coordinates | {"time": (("event", "frame"), self.time, about_time)}
        )

    def sites(self, chosen: Mask) -> list[str]:
        """Return the labels of some machines."""
        return [self.labels["machine"][k] for k in np.flatnonzero(chosen)]

    def owner(self, row: int, column: int) -> tuple[int, str]:
        """Return the bus and the id of the unit that has one of a plant's parameters."""
        if "member_bus" not in self.arrays:  # up to format 4, each plant was one machine
            return int(self["bus"][row]), str(self["unit"][row])
        member = int(self.labels["parameter"][column].partition(".")[0].partition("#")[2] or 1) - 1
        return int(self["member_bus"][row, member]), str(self["member_unit"][row, member])

    def largest(self, name: str) -> Array:
        """Return each machine's largest value over its events."""
        return np.asarray(np.fmax.reduce(self[name], axis=1))

    @property
    def is_changed(self) -> Mask:
        """Which parameters the written file has new values of, as (machine, parameter)."""
        return np.asarray(self["determined"] & (self["fitted"] != self["stated"]))

    def worst_first(self) -> "Results":
        """Order the machines: the forced, errors, failures and the untested, each by its misfit."""
        misfit = np.nan_to_num(self.largest("misfit"), nan=np.inf)
        is_sound = np.isin(self["verdict"], [Verdict.passes, Verdict.too_mild])
        is_unforced = self["verdict"] != Verdict.forced
        order = np.lexsort([-misfit, self["verdict"] == Verdict.not_tested, is_sound, is_unforced])
        arrays = {name: values[order] for name, values in self.arrays.items()}
        machines = [self.labels["machine"][k] for k in order]
        return replace(self, arrays=arrays, labels=self.labels | {"machine": machines})
