"""How figures look. A filter has the same colour and marker in every one."""

import functools
import zlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pipeline.report.results import STATE_NAMES

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

WIDTH = 9.0  # inches
BESIDE = 5.2  # the width of the figure beside a scorecard
BAND = "#d9d9d9"

# Colours are from the colour-blind-safe sets of Okabe and Ito, and of Paul Tol. There are
# more filters than such colours, so no two filters share a marker either.
_BUILT_IN = {
    "recommended": ("#D55E00", "*"),
    "local": ("#000000", "X"),
    "ekf": ("#0072B2", "o"),
    "ekf_unsymmetrized": ("#56B4E9", "h"),
    "ukf": ("#777777", "p"),
    "ukf_schol": ("#882255", "v"),
    "ukf_kappa": ("#E69F00", "^"),
    "ukf_modified": ("#009E73", "s"),
    "ukf_delta_q": ("#999933", "<"),
    "ukf_gps": ("#CC79A7", ">"),
    "sr_ukf": ("#332288", "D"),
    "ckf": ("#E69F00", "d"),
    "iekf": ("#56B4E9", "P"),
    "enkf": ("#999933", "X"),
    "robust_ekf": ("#CC79A7", "H"),
    "rts": ("#882255", "8"),
}
_OTHER_COLOURS = ("#000000", "#44AA99", "#AA4499", "#CC6677", "#117733", "#DDCC77", "#88CCEE")
_OTHER_MARKERS = ("1", "2", "3", "4", "+", "x")
_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a user's name is a dollar
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 5,
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


def styled(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    @functools.wraps(function)
    def within_style(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with matplotlib.rc_context(_SETTINGS):
            return function(*args, **kwargs)

    return within_style


def look(name: str) -> dict[str, Any]:
    code = zlib.crc32(name.encode())
    other = _OTHER_COLOURS[code % len(_OTHER_COLOURS)], _OTHER_MARKERS[code % len(_OTHER_MARKERS)]
    colour, marker = _BUILT_IN.get(name, other)
    return {"color": colour, "marker": marker, "markersize": 7 if marker in "*1234" else 4.5}


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return Figure((width, height), layout="constrained")


def add_legend(figure: Figure, filters: list[str], extra: dict[str, Any] | None = None) -> None:
    handles = {name: Line2D([], [], linestyle="", **look(name)) for name in filters} | (extra or {})
    figure.legend(
        list(handles.values()),
        list(handles),
        loc="outside lower center",
        ncols=min(len(handles), round(6 * figure.get_figwidth() / WIDTH)),
    )


def log_scale(axes: Axes, which: str = "y") -> None:
    """A log axis with plain numbers; call it once the data are drawn."""
    axis: Axis = getattr(axes, f"{which}axis")
    if not 0 < axis.get_minpos() < float("inf"):
        return
    getattr(axes, f"set_{which}scale")("log")
    axes.autoscale_view()
    low, high = axis.get_view_interval()
    subs = range(1, 10) if high < 4 * low else (1, 2, 5) if high < 200 * low else (1,)
    axis.set_major_locator(LogLocator(subs=[*subs], numticks=7))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def say_if_empty(axes: Axes, has_data: bool) -> None:
    if not has_data:
        axes.text(
            0.5, 0.5, "no run finished", transform=axes.transAxes, ha="center", color="#555555"
        )
        if not axes.has_data():
            axes.set(xticks=[], yticks=[])


def index_label(state_type: str) -> str:
    return "{} error index ({})".format(*STATE_NAMES[state_type])
