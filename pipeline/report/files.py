"""Writing a report into an output folder, from its store alone."""

import errno
from pathlib import Path
from shlex import quote
from typing import Any

from pipeline.report.contents import Report
from pipeline.report.plant_report import plant_report
from pipeline.report.recording_report import recording_report
from pipeline.report.sweep_report import sweep_report
from pipeline.store.folder import OutputFolder
from pipeline.store.manifest import read_attributes
from textfiles.errors import InputError

_BUILDERS = {
    "sweep": sweep_report,
    "recording": recording_report,
    "validation": plant_report,
    "calibration": plant_report,
}


def write_report(path: Path, page: bool = True, output: Path | None = None) -> None:
    """Write the CSV files and print the findings; with `page`, the page and its parts too.

    They go beside the store, or with `output` into that folder, and the store is then only read.
    """
    attributes = read_attributes(OutputFolder(path).store)
    if output and output.resolve() == path.resolve():
        output = None
    if output and OutputFolder(output).existing():
        raise InputError(f"output: {output} holds a store, whose own report would be lost")
    report = _BUILDERS[attributes["kind"]](path, attributes)
    if output:
        OutputFolder(output).refuse_to_replace([*report.csv])
        publish_report(report, output, attributes | {"appended": []}, page)
        return
    try:
        publish_report(report, path, attributes, page)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise
        raise InputError(
            f"{path} cannot be written to; add output=DIR, and the report goes there"
        ) from None


def publish_report(
    report: Report, path: Path, attributes: dict[str, Any], page: bool = True
) -> None:
    files = {name: text.encode() for name, text in report.csv.items()}
    if page:
        from pipeline.report.page import page_files  # Matplotlib is slow to import

        files |= page_files(report, attributes)
    OutputFolder(path).replace_reports(files)
    paragraphs = [*report.screen]
    for answer in report.answers:  # last, since that is what a terminal leaves in view
        unsaid = [
            text for text in answer.caveats if not any(text in said for said in report.screen)
        ]
        paragraphs += [answer.scorecard.as_text(20), "\n".join([answer.sentence, *unsaid])]
    print("", "\n\n".join([*paragraphs, *report.warnings, *report.remarks]), "", sep="\n")
    csv = ", ".join([*report.csv, *attributes.get("appended", [])])
    if page:
        print(f"Report: {path / 'report.html'} (also {csv}, figures/ and tables/)")
    else:
        print(f"Wrote {csv} in {path}. For the page: python -m pipeline.report {quote(str(path))}")
