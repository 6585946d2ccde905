"""A sweep of 50,000 short jobs: what each costs, and where the driver would become the limit."""

from benchmarks.sweeps import WORKERS, measure, work_over_filter_time


def main(small: bool) -> None:
    arguments = ["+sweep=wscc_faults", "simulation.duration=0.5"]
    ratio = work_over_filter_time(*arguments)
    run = measure(*arguments, f"sweep.seeds={1 if small else 463}")
    overhead = (WORKERS * run.wall - ratio * run.filter_seconds) / run.jobs
    print(
        f"{run.jobs:,} jobs in {run.wall:.0f} s, and {run.files / run.jobs:.1f} files for each.\n"
        f"Each spent {1e3 * run.filter_seconds / run.jobs:.1f} ms in its filter, and "
        f"{1e3 * overhead:.1f} ms of a core on anything but simulating, filtering and scoring.\n"
        f"The driver and scheduler peaked at {run.driver_megabytes:.0f} MB and used "
        f"{run.driver_load:.1%} of a core; at that rate they would be the limit at about "
        f"{WORKERS / run.driver_load:.0f} workers."
    )
