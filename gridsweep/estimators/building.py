"""An estimator from a few arguments, which are a command's settings."""

from collections.abc import Iterable
from pathlib import Path

from gridsweep.estimators.base import Estimator
from gridsweep.recordings.recording import Recording
from models.case import Case
from models.pmus.channels import Channel, Channels
from textfiles.errors import InputError


def build_estimator(
    case: Case,
    channels: Iterable[str] | Recording,
    name: str = "recommended",
    *settings: str,
    frame_rate: float = 60.0,
    start_time: float = 0.0,
    config_dir: str | Path | None = None,
) -> Estimator:
    """Build the estimator that `pipeline.estimate filter=NAME` runs.

    Args:
        case: the grid, or for `local` just its machines.
        channels: a `Recording`; or names in the order of a frame's phasors, such as `3_v`, `3_i`
            and `4-5_i`.
        name: of the filter.
        settings: as on the command line, such as `event.branch=5-6` or `pmu.noise_std=auto`.
        frame_rate: frames a second. A recording has its own.
        start_time: of the first frame, in seconds from the clearing. A recording has its own.
        config_dir: the folder with your own filters, as for `--config-dir`.
    """
    # Only Hydra can read a command's settings.
    from pipeline.estimate.setup import Setup

    if isinstance(channels, Recording):
        channels.check_case(case)
        channels.check_angles(case)
        setup = Setup.from_python(
            case.unless_stated(channels.frequency), name, settings, config_dir
        )
        return setup.estimator_of(channels)
    setup = Setup.from_python(case, name, settings, config_dir)
    listed = tuple(Channel.named(case, channel) for channel in channels)
    if not listed or len({*listed}) < len(listed):
        raise InputError("channels: give at least one, and none twice")
    return setup.estimator(Channels(listed), frame_rate=frame_rate, start_time=start_time)
