"""The self-contained HTML page, and its figures and tables as files."""

import base64
import io
import warnings
from pathlib import Path
from typing import Any

import jinja2
import yaml
from matplotlib.figure import Figure

from pipeline.report.contents import Plot, Report
from pipeline.report.formats import Table, file_stem
from pipeline.report.style import styled


def page_files(report: Report, attributes: dict[str, Any]) -> dict[str, bytes]:
    """The files by their paths in the output folder."""
    files: dict[str, bytes] = {}

    def kept(system: str, tables: list[Table], plots: list[Plot]) -> list[tuple[str, str]]:
        """Make their files, and give each plot's caption and URL."""
        for table in tables:
            stem = f"tables/{file_stem(system)}_{table.name}"
            files[f"{stem}.tex"] = table.as_latex().encode()
            files[f"{stem}.md"] = table.as_markdown().encode()
        shown = []
        for plot in plots:
            stem = f"figures/{file_stem(f'{system}_{plot.name}')}"
            png, files[f"{stem}.pdf"] = _png_and_pdf(plot.figure)
            files[f"{stem}.png"] = png
            shown.append((plot.caption, f"data:image/png;base64,{base64.b64encode(png).decode()}"))
        return shown

    first = [kept(answer.system, [answer.scorecard], [answer.plot()]) for answer in report.answers]
    pictures = {
        heading: [kept(part.system, part.tables, part.plots()) for part in parts]
        for heading, parts in report.sections.items()
    }
    template = jinja2.Template(
        Path(__file__).with_name("page.html").read_text("utf-8"), autoescape=True
    )
    config = yaml.safe_dump(
        attributes["config"], sort_keys=False, default_flow_style=None, allow_unicode=True
    )
    page = template.render(
        report=report, first=first, pictures=pictures, store=attributes, config=config
    )
    return files | {"report.html": page.encode()}


@styled
def _png_and_pdf(figure: Figure) -> tuple[bytes, bytes]:
    png, pdf = io.BytesIO(), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|constrained_layout not applied")
        # Lay it out once; while it has an engine, each save draws it twice.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(png, format="png", dpi=150)
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return png.getvalue(), pdf.getvalue()
