"""`local` on plants of every kind, as one bank."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from gridsweep.estimators.per_machine.bank import FilterBank, LocalEstimate
from gridsweep.estimators.per_plant.plant_filter import PlantFilter
from models.machines.lone_machine import KINDS, SHOWN
from models.pmus.channels import PLANT_SIGNALS
from numerics.arrays import Array, Indices, Mask

_ORDER = (*KINDS[:SHOWN], "ip", "iq", "limited")  # of the kinds of state


class PlantBank(FilterBank):
    """Joins the bank of the lone machines and the other plants' filters.

    What a `FilterBank` has for each machine, this has for each plant. The states are in the order
    of their kinds, and then of their plants.

    Args:
        is_lone: (plant,), whether it is among the `lone` bank's, and not among the `filters`.
    """

    takes_signals = True  # for the lone machines

    def __init__(
        self, lone: FilterBank | None, filters: Sequence[PlantFilter], is_lone: Mask
    ) -> None:
        self._lone = lone
        self._filters = filters
        self._is_lone = is_lone
        self._others = np.flatnonzero(~is_lone)
        self.machines = (lone.machines if lone else ()) + tuple(
            machine for plant in filters for machine in plant.model.layout.machines
        )
        self.uses_controllers = any(plant.model.layout.controllers for plant in filters)
        self.uses_controllers |= bool(lone and lone.uses_controllers)
        self.starts_at_each_frame = any(plant.starts_at_each_frame for plant in filters)
        self.substeps = max(lone.substeps if lone else 1, *(p.structure.steps for p in filters))
        self.starts = np.zeros(len(is_lone), int)
        self.failures = np.zeros(len(is_lone), int)

        labels = lone.state_labels if lone else []
        plants = np.flatnonzero(is_lone)[lone.state_machines].tolist() if lone else []
        counts = [len(labels)]
        for place, plant in zip(self._others, filters, strict=True):
            units = plant.model.layout.units
            labels += [f"{state.kind}_{units[state.unit].number}" for state in plant.reported]
            plants += [place] * len(plant.reported)
            counts.append(len(plant.reported))
        kinds = np.array([label.rpartition("_")[0] for label in labels])
        self._order = np.lexsort([plants, [*map(_ORDER.index, kinds)]])
        self._labels = [labels[k] for k in self._order]
        self._lone_states = counts[0]
        self.state_types = kinds[self._order]

    @property
    def state_labels(self) -> list[str]:
        return [*self._labels]

    @property
    def notes(self) -> list[str]:
        of_others = [note for plant in self._filters for note in plant.notes]
        return (self._lone.notes if self._lone else []) + of_others

    @property
    def noise_std(self) -> Array:
        levels = np.empty((2, 2, len(self._is_lone)))
        levels[..., self._others] = np.dstack([plant.noise_std for plant in self._filters])
        if self._lone:
            levels[..., self._is_lone] = self._lone.noise_std
        return levels

    @property
    def signal_innovations(self) -> Array:
        innovations = np.full((len(PLANT_SIGNALS), len(self._is_lone)), np.nan)
        if self._lone:
            innovations[:, self._is_lone] = self._lone.signal_innovations
        return innovations

    def covariance(self, states: Indices, added: Array) -> Array:
        blocks = [plant.covariance for plant in self._filters]
        if self._lone:
            every = np.arange(self._lone_states)
            blocks.insert(0, self._lone.covariance(every, np.zeros(len(every))))
        chosen = self._order[states]
        return np.asarray(block_diag(*blocks)[np.ix_(chosen, chosen)] + np.diag(added[states]))

    def distance(self, states: Indices, errors: Array, added: Array) -> float:
        try:
            return float(errors @ np.linalg.solve(self.covariance(states, added), errors))
        except np.linalg.LinAlgError:
            return np.nan

    def step(
        self, voltage: ArrayLike, current: ArrayLike, signals: Array | None = None
    ) -> LocalEstimate:
        phasors = np.array([voltage, current])
        frames = [
            plant.step(*pair)
            for plant, pair in zip(self._filters, phasors[:, self._others].T.tolist(), strict=True)
        ]
        means, variances, *of_others = map(list, zip(*frames, strict=True))
        by_plant = [np.array(part).T for part in of_others]
        whole = [np.empty((*p.shape[:-1], len(self._is_lone)), p.dtype) for p in by_plant]
        for of_all, part in zip(whole, by_plant, strict=True):
            of_all[..., self._others] = part
        self.starts[self._others] = [plant.starts for plant in self._filters]
        self.failures[self._others] = [plant.failures for plant in self._filters]
        if lone := self._lone:
            at = self._is_lone
            given = None if signals is None else signals[:, at]
            mean, variance, *by_machine = lone.step(phasors[0, at], phasors[1, at], given)
            means.insert(0, mean)
            variances.insert(0, variance)
            for of_all, part in zip(whole, by_machine, strict=True):
                of_all[..., at] = part
            self.starts[at] = lone.starts
            self.failures[at] = lone.failures
        by_state = (np.concatenate(parts)[self._order] for parts in (means, variances))
        return LocalEstimate._make([*by_state, *whole])
