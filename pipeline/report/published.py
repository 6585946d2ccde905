"""The figures that Qi, Sun, Wang and Liu published (DOI 10.1109/TSG.2016.2580584)."""

from dataclasses import dataclass
from typing import Any

from pipeline.store.manifest import SINCE_FORMAT_2

# The paper's EKF is `ekf_unsymmetrized`.
_FILTERS = (
    "ekf_unsymmetrized",
    "ukf",
    "ukf_schol",
    "ukf_kappa",
    "ukf_modified",
    "ukf_delta_q",
    "ukf_gps",
    "sr_ukf",
)
_SETTINGS = {
    "prior.name": "published",
    "pmu.noise_std": 0.01,
    "pmu.noise": "gaussian",
    "pmu.outlier_rate": 0,
    "pmu.loss_rate": 0,
    "simulation.duration": 10,
    "simulation.process_noise": 0.1,
    "estimator.substeps": 1,
    "estimator.process_noise": "step",
    "estimator.parameter_error": 0,
}


@dataclass(frozen=True)
class Published:
    table: str
    system: str
    faults: int
    cells: tuple[str, ...]  # for each filter: angle and speed, as mean (stdev)

    def row(self, name: str) -> list[str]:
        cell = dict(zip(_FILTERS, self.cells, strict=True)).get(name, "not in the paper")
        return cell.split(" / ") if " / " in cell else [cell, cell]

    def strangers(self, names: list[str]) -> list[str]:
        """Return the filters that are not the paper's; `ekf` is its EKF, mended."""
        return [name for name in names if name not in (*_FILTERS, "ekf")]

    def differences(self, attributes: dict[str, Any], faults: int) -> list[str]:
        """How a store's experiment departs from the paper's."""
        notes = []
        path = attributes["details"]["systems"][self.system]["path"]
        if path == "npcc":
            notes.append(
                "The case differs: this is CURENT's revision of NPCC, with other time constants, "
                "damping, reactances and load flow than the paper's datanp48.m."
            )
        elif path != "wscc" and not path.endswith(("datanp48.m", "d3m9bm.m")):
            notes.append(f"The case may differ: it was read from {path}.")
        changed = [
            key for key, value in _SETTINGS.items() if attributes["settings"].get(key) != value
        ]
        changed += [
            key
            for key, value in SINCE_FORMAT_2.items()
            if attributes["settings"].get(key, value) != value
        ]
        if changed := changed + (["the number of faults"] if faults != self.faults else []):
            notes.append(f"Unlike the paper's: {', '.join(changed)}.")
        return notes


PUBLISHED = {
    "wscc_faults": Published(
        "Table I",
        "wscc",
        12,
        (
            "0.0371 (0.0167) / 0.394 (0.0972)",
            "",
            "0.0526 (0.0196) / 0.463 (0.159)",
            "0.0267 (0.0141) / 0.306 (0.102)",
            "0.0277 (0.0148) / 0.312 (0.104)",
            "0.0464 (0.0163) / 0.478 (0.148)",
            "0.0526 (0.0196) / 0.463 (0.159)",
            "0.0250 (0.0136) / 0.295 (0.0988)",
        ),
    ),
    "npcc_faults": Published(
        "Table II",
        "npcc",
        50,
        (
            "diverges",
            "halts",
            "34.018 (191.176) / 6.967 (35.591)",
            "0.295 (0.498) / 0.406 (0.194)",
            "0.0145 (0.004) / 0.232 (0.111)",
            "diverges on some",
            "0.749 (5.054) / 0.519 (1.027)",
            "0.017 (0.007) / 0.243 (0.132)",
        ),
    ),
    "npcc_mixed_faults": Published(
        "Table III",
        "npcc",
        50,
        (
            "diverges",
            "halts",
            "4.268 (18.236) / 1.274 (3.745)",
            "0.174 (0.371) / 0.303 (0.212)",
            "0.013 (0.008) / 0.196 (0.170)",
            "diverges on some",
            "0.586 (3.423) / 0.546 (0.903)",
            "0.013 (0.008) / 0.172 (0.139)",
        ),
    ),
}
