"""What a report says, before anything is drawn."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pipeline.report.formats import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plot:
    name: str
    caption: str
    figure: "Figure"


@dataclass(frozen=True)
class Chart:
    """SVG paths in a box of 300 by 100, by their styles; and the labels of its edges."""

    title: str
    paths: dict[str, str]
    low: str
    high: str
    span: str


@dataclass(frozen=True)
class Card:
    title: str
    charts: list[Chart]


@dataclass
class Part:
    """What one section says about one system. Its functions are called only for a page."""

    system: str
    facts: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    plots: Callable[[], list[Plot]] = list
    cards: Callable[[], list[Card]] = list


@dataclass
class Answer:
    """What the first screen says about one system."""

    system: str
    sentence: str
    scorecard: Table
    caveats: list[str]  # those that could change the answer
    plot: Callable[[], Plot]


@dataclass
class Report:
    title: str
    subtitle: str
    sections: dict[str, list[Part]]
    csv: dict[str, str]  # by file name
    screen: list[str]  # paragraphs for the terminal
    warnings: list[str]
    remarks: list[str] = field(default_factory=list)  # a simulator's, which are less urgent
    answers: list[Answer] = field(default_factory=list)
