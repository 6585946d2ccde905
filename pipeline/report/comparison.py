"""One report on the filters of several stores."""

import shlex
from pathlib import Path

from pipeline.config.sweep import default_output
from pipeline.report.files import publish_report
from pipeline.report.matching import Side, joined
from pipeline.report.sweep_report import report_of, truth_warnings
from pipeline.store.folder import OutputFolder
from pipeline.store.manifest import Manifest, read_attributes
from textfiles.errors import InputError


def write_comparison(folders: list[Path], output: Path | None) -> None:
    """The stores themselves are only read."""
    places = [str(folder.resolve()) for folder in folders]
    if len({*places}) < len(places):
        raise InputError("a store is listed twice")
    output = output or Path(default_output("comparison", places))
    if OutputFolder(output).existing():
        raise InputError(f"output: {output} holds a store, whose own report would be lost")
    names = [folder.resolve().name for folder in folders]
    if len({*names}) < len(names):
        names = [*map(str, folders)]
    attributes = [read_attributes(OutputFolder(folder).store) for folder in folders]
    for folder, of_store in zip(folders, attributes, strict=True):
        if of_store["kind"] != "sweep":
            raise InputError(f"{folder} holds results from recordings, which have no truth")
    manifests = [*map(Manifest.from_attributes, attributes)]
    systems = {}
    details = {}
    remarks = []
    for system in dict.fromkeys(name for manifest in manifests for name in manifest.layouts):
        stores = zip(names, folders, manifests, strict=True)
        having = [store for store in stores if system in store[2].layouts]
        if len(having) < 2:
            remarks.append(f"{system}: only {having[0][0]} has this system.")
            continue
        sides = [Side.of(*store, system) for store in having]
        results, said = joined(sides)
        remarks += [f"{system}: {remark}" for remark in said]
        for side, (*_, manifest) in zip(sides, having, strict=True):
            remarks += [f"{side.name}, {w}" for w in truth_warnings(system, side.results, manifest)]
        if results is not None:
            systems[system], details[system] = results, having[0][2].details["systems"][system]
    if not systems:
        raise InputError("\n".join(["the stores have no scenario in common.", *remarks]))
    sweep = {"name": "comparison", "description": f"{', '.join(names)}, on the same scenarios"}
    commands = [command for manifest in manifests for command in manifest.commands]
    about = attributes[0] | {
        "details": {"systems": details},
        "config": {"sweep": sweep, "store": attributes[0]["config"]["store"]},
        "commands": [
            *commands,
            shlex.join(["python", "-m", "pipeline.report", *map(str, folders)]),
        ],
    }
    report = report_of(systems, about)
    report.warnings += [*remarks, "Each store's times are from the machine that it was run on."]
    publish_report(report, output, about)
