"""The bus that an inverter's plant control regulates, and the branch that it monitors."""

from typing import NamedTuple

from models import model_kinds
from models.case import Case, Inverter
from models.controllers.blocks import Unsupported
from models.pmus.channels import Channel
from textfiles.errors import InputError


class RemotePlaces(NamedTuple):
    """The phasors that a plant control senses, in the order of a unit's rows."""

    regulated_voltage: Channel
    branch_voltage: Channel
    branch_current: Channel | None  # None for the unit's own


def remote_places(case: Case, inverter: Inverter) -> RemotePlaces | None:
    """Return None if it senses only its terminals. Raise `Unsupported` for an unknown place."""
    control = inverter.control(model_kinds.PLANT_CONTROL)
    stated = dict(control.figures) if control else {}
    regulated, near, far = (int(stated.get(name, 0)) for name in ("BUSR", "FROM_BUS", "TO_BUS"))
    regulated = regulated or inverter.bus
    if regulated not in case.bus_index:
        raise Unsupported(f"it regulates bus {regulated}, which is not in the case")
    if not (near and far):
        here = Channel("voltage", inverter.bus)
        return (
            None
            if regulated == here.bus
            else RemotePlaces(Channel("voltage", regulated), here, None)
        )
    label = f"{near}-{far}:{inverter.circuit}"
    try:
        current = Channel.named(case, f"{label}_i")
    except InputError:
        raise Unsupported(f"it monitors branch {label}, which is not in the case") from None
    return RemotePlaces(Channel("voltage", regulated), Channel("voltage", near), current)
