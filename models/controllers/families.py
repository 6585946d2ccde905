"""The models of each kind, and one equation that steps whichever of them a machine has."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

from models.controllers import exciters, governors, stabilisers
from models.controllers.blocks import NO_LIMIT, Blocks, Parameters, Signals
from models.machines.regulators import GOVERNOR_REACH, Regulators
from numerics.tracing import Number, where_positive


class Lookup:
    """Figures as attributes."""

    def __init__(self, find: Callable[[str], Number]) -> None:
        self._find = find

    def __getattr__(self, name: str) -> Number:
        return self._find(name)


class Layout:
    """The parameters and states that a model uses, found by running it once."""

    def __init__(self, model: Any) -> None:
        used: Parameters = defaultdict(lambda: 1.0)
        parameters = Lookup(used.__getitem__)
        blocks = Blocks(parameters, defaultdict(lambda: 1.0), 1.0)
        model.trace(blocks, parameters)
        self.model = model
        self.parameters = [*used]
        self.states = [*blocks.new]


class Family:
    """All the models of one kind of controller.

    Its `constants` are a flag for each model, and then any one model's parameters by position.
    """

    def __init__(self, kind: str, models: Mapping[str, type]) -> None:
        self.kind = kind
        self.layouts = [Layout(model()) for model in dict.fromkeys(models.values())]
        by_class = {type(layout.model): layout for layout in self.layouts}
        self.by_name = {name: by_class[model] for name, model in models.items()}
        self.states = max(len(layout.states) for layout in self.layouts)

    @cached_property
    def constants(self) -> tuple[str, ...]:
        parameters = range(max(len(layout.parameters) for layout in self.layouts))
        return (
            *(f"is_{k}" for k in range(len(self.layouts))),
            *(f"figure_{k}" for k in parameters),
        )

    def step(
        self, c: Any, step: Number, signals: Signals, last: Number, *states: Number
    ) -> tuple[Number, ...]:
        """The output and the states; without a model, they stay as they are."""

        def stepped(layout: Layout, parameters: Lookup) -> tuple[Number, ...]:
            blocks = Blocks(parameters, dict(zip(layout.states, states, strict=False)), step)
            output = layout.model.output(blocks, parameters, signals)
            return output, *map(blocks.new.get, layout.states), *states[len(layout.states) :]

        return self.of_own_model(c, stepped, (last, *states))

    def of_own_model(
        self,
        c: Any,
        compute: Callable[[Layout, Lookup], tuple[Number, ...]],
        otherwise: tuple[Number, ...],
    ) -> tuple[Number, ...]:
        """Compute with each unit's own model and its parameters, if it has one."""

        def computed(layout: Layout) -> tuple[Number, ...]:
            position = layout.parameters.index
            return compute(layout, Lookup(lambda name: getattr(c, f"figure_{position(name)}")))

        results = otherwise
        for k, layout in enumerate(self.layouts):
            results = where_positive(getattr(c, f"is_{k}"), partial(computed, layout), results)
        return results


STABILISERS = Family(
    "stabiliser",
    {"IEEEST": stabilisers.Ieeest, "ST2CUT": stabilisers.St2cut, "PSS2A": stabilisers.Pss2a},
)
EXCITERS = Family(
    "exciter",
    dict.fromkeys(("IEEET1", "IEEEX1", "EXDC1", "EXDC2"), exciters.DcExciter)
    | {
        "ESDC1A": exciters.Esdc1a,
        "ESDC2A": exciters.Esdc2a,
        "EXAC1": exciters.Exac1,
        "ESAC1A": exciters.Esac1a,
        "SEXS": exciters.Sexs,
        "SCRX": exciters.Scrx,
        "EXST1": exciters.Exst1,
        "ESST1A": exciters.Esst1a,
        "ESST3A": exciters.Esst3a,
        "ESST4B": exciters.Esst4b,
    },
)
GOVERNORS = Family(
    "governor",
    {
        "TGOV1": governors.Tgov1,
        "GAST": governors.Gast,
        "HYGOV": governors.Hygov,
        "IEEEG1": governors.Ieeeg1,
        "WSIEG1": governors.Wsieg1,
        "GGOV1": governors.Ggov1,
    },
)
FAMILIES = STABILISERS, EXCITERS, GOVERNORS  # in the order in which they step


def generic(kind: str, output: float) -> tuple[str, Parameters] | None:
    """The filters' `Regulators`, as a record; there is no generic stabiliser."""
    generic = Regulators()
    if kind == EXCITERS.kind:
        lags = {"TATB": 1.0, "TB": 0.0, "TE": generic.exciter_time}
        return "SEXS", lags | {"K": generic.gain, "EMIN": -NO_LIMIT, "EMAX": NO_LIMIT}
    if kind == GOVERNORS.kind:
        reach = GOVERNOR_REACH / generic.droop
        lags = {"T1": generic.governor_time, "T2": 0.0, "T3": 0.0}
        limits = {"VMIN": output - reach, "VMAX": output + reach}
        return "TGOV1", lags | limits | {"R": generic.droop, "DT": 0.0}
    return None
