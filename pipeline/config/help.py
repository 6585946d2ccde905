"""The text of --help."""

from pipeline.config.catalogue import Catalogue

_SWEEP = """\
Compare dynamic state estimators on faults in a power grid.

usage: python -m pipeline +sweep=NAME [key=value ...] [-m] [--cfg job] [--config-dir DIR]
       python -m pipeline.report DIR ...   rebuild a sweep's report, or compare several
       python -m pipeline.explore DIR      browse any command's results
       python -m pipeline.tune +sweep=...  tune each filter, and judge it on other faults
       python -m pipeline.estimate ...     run a filter on a PMU recording
       python -m pipeline.validate ...     test each plant's model against recordings
       python -m pipeline.calibrate ...    fit its figures to them
       python -m pipeline.inspect FILE     list what a recording holds, and draft its map
       python -m pipeline.live ...         run a filter on a C37.118 stream
       python -m pipeline.replay FILE      serve a recording as such a stream
       python -m pipeline.export DIR ...   write a sweep's scenario as a recording
`gridsweep`, `gridsweep report` and so on do the same.

examples:
  python -m pipeline +sweep=quick
  python -m pipeline +sweep=npcc_faults output=runs/a      # the same command again resumes
  python -m pipeline +sweep=npcc_faults sweep.faults.count=5 'sweep.filters=[recommended,sr_ukf]'
  python -m pipeline -m +sweep=wscc_faults pmu.noise_std=0.01,0.03 dry_run=true
  python -m pipeline +sweep=npcc_detailed                  # needs ANDES: make detailed
  python -m pipeline +sweep=npcc_faults cluster=slurm cluster.jobs=20
  python -m pipeline +sweep=my_case systems.my_case.path=grid.raw systems.my_case.dynamics=grid.dyr
"""
_TUNE = """\
Give each filter of a sweep the same budget of trials on some faults, and judge it on the others.

usage: python -m pipeline.tune +sweep=NAME [tune.trials=20] [output=DIR] [key=value ...]

It takes all of a sweep's keys, and the same command again resumes. For example:
  python -m pipeline.tune +sweep=wscc_faults 'sweep.filters=[ekf,ukf_gps]' output=runs/t
  python -m pipeline +sweep=quick --config-dir runs/t/tuned 'sweep.filters=[ukf_gps,ukf_gps_tuned]'
"""
_ESTIMATE = """\
Estimate the machines' states from a PMU recording of an event.

usage: python -m pipeline.estimate system=NAME recording.path=FILE event.branch=A-B|none
           [filter=NAME] [output=DIR] [key=value ...] [--config-dir DIR]
       python -m pipeline.estimate filter=local system.dynamics=TABLE recording.path=FILE ...

examples:
  python -m pipeline.estimate system=wscc recording.path=event.csv event.branch=5-6 output=runs/b
  python -m pipeline.estimate filter=local system=kundur recording.path=examples/kundur.csv
  python -m pipeline.estimate system.path=grid.raw system.dynamics=grid.dyr event.branch=7-8:2 \\
      recording.path=export.csv recording.channels=map.yaml \\
      'recording.cleared_at=2024-03-05 14:30:02.1'
"""
_LIVE = """\
Estimate the machines' states from a PMU's or a data concentrator's C37.118 stream.

usage: python -m pipeline.live source=tcp://HOST:PORT filter=local system=NAME
           [live.idcode=N] [recording.channels=MAP] [output=DIR] [key=value ...]

The source may also be udp://HOST:PORT, or udp-listen://HOST:PORT for a device that sends unasked.
Ctrl-C ends the run, and writes its page.

example, in two terminals:
  python -m pipeline.replay examples/kundur.csv
  python -m pipeline.live source=tcp://127.0.0.1:4712 filter=local system=kundur
"""
_PLANTS = """\
Test each plant's model against its PMU's recordings, or fit the model's figures to them.

usage: python -m pipeline.validate  system.path=RAW system.dynamics=DYR 'recordings=[FILE,...]'
       python -m pipeline.calibrate system.path=RAW system.dynamics=DYR 'recordings=[FILE,...]'
           [output=DIR] [recording.channels=MAP] ['machines=[BUS,...]'] [key=value ...]

system=NAME, or a machine table alone as system.dynamics, will do for the two files. The same
command again resumes. For example:
  python -m pipeline.calibrate system.path=examples/grid.raw \\
      system.dynamics=examples/plant/stated.dyr 'recordings=[examples/plant/*.csv]' \\
      calibrate.spread=0.2 'calibrate.fixed=[xl]'
"""
_HEADINGS = {
    "sweep": "sweeps (+sweep=NAME)",
    "system": "systems",
    "filter": "filters",
    "world": "worlds (world=NAME)",
    "truth": "truths (truth=NAME)",
    "prior": "priors (prior=NAME)",
    "cluster": "clusters (cluster=NAME)",
}


def sweep_help(catalogue: Catalogue) -> str:
    return _SWEEP + _listing(catalogue, list(_HEADINGS), "docs/configuration.md")


def tune_help(catalogue: Catalogue) -> str:
    return _TUNE + _listing(catalogue, ["sweep", "filter", "world"], "docs/tuning.md")


def estimate_help(catalogue: Catalogue) -> str:
    return _ESTIMATE + _listing(catalogue, ["system", "filter"], "docs/recordings.md")


def live_help(catalogue: Catalogue) -> str:
    return _LIVE + _listing(catalogue, ["system", "filter"], "docs/live.md")


def plants_help(catalogue: Catalogue) -> str:
    return _PLANTS + _listing(catalogue, ["system", "cluster"], "docs/calibration.md")


def _listing(catalogue: Catalogue, groups: list[str], page: str) -> str:
    lines = []
    for group in groups:
        lines += ["", f"{_HEADINGS[group]}:"]
        for name in catalogue.names(group):
            content = catalogue.content(group, name)
            section = content.get("sweep", content)
            lines.append(
                f"  {name:<19}{section.get('description', '') if isinstance(section, dict) else ''}"
            )
    return "\n".join([*lines, "", f"Every key is described in {page}."])
