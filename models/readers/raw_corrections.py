"""PSS/E's tables of how a transformer's impedance varies with its tap or its phase shift."""

import numpy as np

from models.readers.raw_sections import Sections
from textfiles.errors import InputError


class Corrections:
    def __init__(self, sections: Sections) -> None:
        self._notes = sections.notes
        self._tables: dict[int, list[tuple[float, complex]]] = {}
        width = 3 if sections.revision >= 34 else 2  # since then, a factor is complex
        for record in sections.whole("impedance correction"):
            values = [line.real(k) for line in record for k in range(len(line.values))][1:]
            values += [0.0] * (-len(values) % width)
            points = [
                (values[k], complex(*values[k + 1 : k + width]))
                for k in range(0, len(values), width)
            ]
            used = [point for point in points if point[1]]
            self._tables[record[0].integer(0)] = sorted(used, key=lambda point: point[0])

    def factor(self, table: int, ratio: float, shift: float, place: str) -> complex:
        if not table:
            return 1
        if not (points := self._tables.get(table)):
            self._notes["impedance correction tables that the file lacks, ignored"] += 1
            return 1
        positions, factors = zip(*points, strict=True)
        by_angle = positions[0] < 0.5 or positions[-1] > 1.5  # as PSS/E tells them apart
        factor = complex(np.interp(shift if by_angle else ratio, positions, factors))
        if not 1e-3 < abs(factor) < 1e3:
            raise InputError(
                f"{place}: a correction of {abs(factor):g} from table {table} cannot be right"
            )
        self._notes["windings whose impedance correction table is applied"] += 1
        return factor
