"""One visitor's page: its menus and figures, kept in step with the folder."""

from collections.abc import Callable
from functools import partial
from typing import Any

from bokeh import events, models
from bokeh.document import Document
from bokeh.layouts import column

from pipeline.explore.folder import open_view, shape_stamp
from pipeline.explore.plots import MOST_POINTS, CoursePlot, MapPlot, Window
from pipeline.explore.view import Picture, View, settled
from pipeline.store.folder import OutputFolder

_LOOK_EVERY = 1000  # milliseconds
_FIRST_FILTERS = 2
_WRAPPED: dict[str, Any] = {"styles": {"flex-wrap": "wrap"}, "sizing_mode": "stretch_width"}


class Page:
    def __init__(self, folder: OutputFolder, document: Document) -> None:
        self._folder = folder
        self._document = document
        self._view = View()
        self._chosen: dict[str, str] = {}
        self._filters: list[str] | None = None  # until the user has chosen, the first few
        self._picture = Picture([])
        self._window: Window | None = None
        self._shape: Any = None
        self._stamp: Any = None
        self._is_drawing = False

        self._title = models.Div(
            render_as_text=True,
            disable_math=True,
            styles={"font-size": "1.4em", "font-weight": "600"},
        )
        self._remarks = models.PreText(
            name="remarks",
            disable_math=True,
            sizing_mode="stretch_width",
            stylesheets=["pre { white-space: pre-wrap; font: inherit; margin: 0; }"],
        )
        self._menus: dict[str, models.Select] = {}
        self._menu_row = models.Row(**_WRAPPED)
        self._boxes = models.CheckboxGroup(
            name="filters",
            inline=True,
            stylesheets=[".bk-input-group { flex-wrap: wrap; }"],
            sizing_mode="stretch_width",
        )
        self._boxes.on_change("active", self._on_filters)
        self._map = MapPlot()
        self._map.cells.selected.on_change("indices", self._on_cell)
        time_range = models.DataRange1d(range_padding=0)
        self._plots = [CoursePlot("upper", time_range, 300), CoursePlot("lower", time_range, 220)]
        self._plots[0].add_legend()
        for plot in self._plots:
            plot.figure.on_event(events.RangesUpdate, self._on_zoom)
        figures = [plot.figure for plot in self._plots]
        # Another quantity would be out of sight at the old one's zoom.
        self._unzoom = models.CustomJS(
            args={"plots": figures}, code="for (const p of plots) p.reset.emit()"
        )
        parts = [
            self._title,
            self._menu_row,
            self._boxes,
            self._map.figure,
            *figures,
            self._remarks,
        ]
        self._look()
        document.add_root(column(*parts, sizing_mode="stretch_width", margin=8))
        document.add_periodic_callback(self._look, _LOOK_EVERY)

    def _look(self) -> None:
        """Draw anew if the folder has changed."""

        def refresh() -> None:
            if (shape := shape_stamp(self._folder)) != self._shape:
                self._view = open_view(self._folder)
                self._shape = shape
                self._stamp = object()
            if (stamp := self._view.stamp(self._chosen)) != self._stamp:
                self._stamp = stamp
                self._draw()

        self._guarded(refresh)

    def _guarded(self, work: Callable[[], None]) -> None:
        """Changes that it makes to the widgets are not the user's, and so are not acted on."""
        if self._is_drawing:
            return
        self._is_drawing = True
        self._document.hold("combine")
        try:
            work()
        except Exception as error:  # the folder may be damaged, or being replaced
            self._remarks.text, self._shape = f"The folder cannot be read just now: {error}", None
        finally:
            self._document.unhold()
            self._is_drawing = False

    def _draw(self) -> None:
        view = self._view
        menus = view.menus(self._chosen)
        self._chosen = {name: settled(self._chosen, name, menu) for name, menu in menus.items()}
        for name, entries in menus.items():
            if name not in self._menus:
                self._menus[name] = menu = models.Select(
                    name=name, title=name[:1].upper() + name[1:]
                )
                menu.on_change("value", partial(self._on_menu, name))
                menu.js_on_change("value", self._unzoom)
            self._menus[name].update(options=entries, value=self._chosen[name])
        self._menu_row.children = [self._menus[name] for name in menus]

        offered = view.filters(self._chosen)
        first = sorted(offered, key=lambda name: name != "recommended")[:_FIRST_FILTERS]
        filters = [
            name for name in offered if name in (first if self._filters is None else self._filters)
        ]
        self._boxes.update(
            labels=offered, active=[*map(offered.index, filters)], visible=bool(offered)
        )
        self._map.show(view.run_map(self._chosen), self._chosen.get("fault", ""), filters)
        self._picture = view.picture(self._chosen, filters)
        self._title.text = view.title or self._folder.path.name
        self._document.title = f"{self._title.text} · gridsweep"
        self._remarks.text = "\n".join(self._picture.remarks)
        self._draw_courses()

    def _draw_courses(self) -> None:
        for k, plot in enumerate(self._plots):
            plot.show(
                self._picture.panels[k] if k < len(self._picture.panels) else None, self._window
            )

    def _choose(self, chosen: dict[str, str], filters: list[str] | None) -> None:
        def work() -> None:
            self._chosen = self._chosen | chosen
            self._filters = filters
            self._map.cells.selected.indices = []  # so that the same cell can be clicked again
            self._draw()

        self._guarded(work)

    def _on_menu(self, name: str, attribute: str, old: str, new: str) -> None:
        self._choose({name: new}, self._filters)

    def _on_filters(self, attribute: str, old: list[int], new: list[int]) -> None:
        self._choose({}, [name for k, name in enumerate(self._boxes.labels) if k in new])

    def _on_cell(self, attribute: str, old: list[int], new: list[int]) -> None:
        cells: Any = self._map.cells.data
        if new and new[0] < len(cells["fault"]):
            self._choose({"fault": cells["fault"][new[0]]}, [cells["filter"][new[0]]])

    def _on_zoom(self, event: Any) -> None:
        curves = (curve for panel in self._picture.panels for curve in panel.curves)
        if event.x0 is not None and any(len(curve.time) > MOST_POINTS for curve in curves):
            self._window = event.x0, event.x1
            self._guarded(self._draw_courses)
