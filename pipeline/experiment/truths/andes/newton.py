"""ANDES's trapezoidal rule, corrected for states that are held at a limit.

ANDES zeroes such a state's residual, but keeps its row of the Jacobian. Each Newton step then moves
the state off its limit, and the next puts it back. ANDES accepts that chatter as convergence, so
the states downstream integrate a regulator's unlimited output for part of the time. Behind a
high-gain regulator, an AC exciter's field rose three times as fast as its ceiling allows.
"""

from typing import Any

import numpy as np


def hold_limited_states(system: Any) -> None:
    """Give each state that is at a limit a row of the identity in Newton's matrix."""
    from andes.routines.daeint import Trapezoid
    from andes.shared import matrix

    def jacobian(solver: Any, *algebraic_blocks: Any) -> Any:
        whole = Trapezoid.calc_jac(solver, *algebraic_blocks)
        held = [rows for limiter in solver.system.antiwindups for rows, _, _ in limiter.x_set]
        if held:
            # The values alone change, since ANDES reuses the pattern's factorisation.
            rows, columns = np.ravel(whole.I), np.ravel(whole.J)
            is_held = np.isin(rows, np.concatenate(held))
            whole.V = matrix(np.where(is_held, rows == columns, np.ravel(whole.V)))
        return whole

    system.TDS.method.calc_jac = jacobian
