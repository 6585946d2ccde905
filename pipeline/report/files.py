"""Writing a report into an output folder, from its store alone."""

from pathlib import Path

from pipeline.report.recording_report import recording_report
from pipeline.report.sweep_report import sweep_report
from pipeline.store.folder import OutputFolder
from pipeline.store.manifest import read_attributes


def write_report(path: Path) -> None:
    folder = OutputFolder(path)
    attributes = read_attributes(folder.store)
    build = sweep_report if attributes["kind"] == "sweep" else recording_report
    report = build(path, attributes)
    folder.replace_reports(report.files(attributes))
    print("", "\n\n".join([*report.screen, *report.warnings]), "", sep="\n")
    print(f"Report: {path / 'report.html'} (also {', '.join(report.csv)}, figures/ and tables/)")
