"""The self-contained HTML page."""

import base64
import io
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import yaml
from matplotlib.figure import Figure

from pipeline.report.formats import Table, file_stem
from pipeline.report.style import styled


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    png: bytes
    pdf: bytes

    @property
    def data_url(self) -> str:
        return f"data:image/png;base64,{base64.b64encode(self.png).decode()}"


@styled
def picture(name: str, caption: str, figure: Figure) -> Picture:
    png, pdf = io.BytesIO(), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|constrained_layout not applied")
        # Lay it out once; while it has an engine, each save draws it twice.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(png, format="png", dpi=150)
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return Picture(name, caption, png.getvalue(), pdf.getvalue())


@dataclass
class Part:
    """What one section says about one system."""

    system: str
    facts: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)


@dataclass
class Report:
    title: str
    subtitle: str
    sections: dict[str, list[Part]]
    csv: dict[str, str]  # by file name
    screen: list[str]  # paragraphs for the terminal
    warnings: list[str]

    def files(self, attributes: dict[str, Any]) -> dict[str, bytes]:
        """Every file of the report, by its path in the output folder."""
        files = {name: text.encode() for name, text in self.csv.items()}
        for part in (part for parts in self.sections.values() for part in parts):
            for table in part.tables:
                stem = f"tables/{file_stem(part.system)}_{table.name}"
                files |= {
                    f"{stem}.tex": table.as_latex().encode(),
                    f"{stem}.md": table.as_markdown().encode(),
                }
            for image in part.pictures:
                stem = f"figures/{file_stem(f'{part.system}_{image.name}')}"
                files |= {f"{stem}.png": image.png, f"{stem}.pdf": image.pdf}
        template = jinja2.Template(
            Path(__file__).with_name("page.html").read_text("utf-8"), autoescape=True
        )
        config = yaml.safe_dump(
            attributes["config"], sort_keys=False, default_flow_style=None, allow_unicode=True
        )
        files["report.html"] = template.render(
            report=self, store=attributes, config=config
        ).encode()
        return files
