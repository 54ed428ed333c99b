"""Many small quadratic programmes over boxes, solved side by side."""

import numpy as np

from ems.arrays import Floats


def minimise_in_box(hessian: Floats, linear: Floats, low: Floats, high: Floats, start: Floats) -> Floats:
    """For each index t, minimise x·hessian[t]·x/2 + linear[t]·x with low[t] ≤ x ≤ high[t].

    A primal active-set method. From last round's answer it mostly needs one step, where a general
    solver would start afresh, and its multipliers are exact even beside very wide bounds.
    """
    size = linear.shape[1]
    diagonal = np.einsum("tii->ti", hessian)
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-30))
    # Neighbouring buses give rows that are nearly the same. The ridge makes them share the work.
    hessian = hessian * scale[:, :, None] * scale[:, None, :] + 1e-9 * np.eye(size)
    linear, bottom, top, x = linear * scale, low / scale, high / scale, start / scale
    free = (x > bottom) & (x < top)
    left = np.arange(len(x))
    for _ in range(50 + 10 * size):
        h, moving, here = hessian[left], free[left], x[left]
        gradient = np.einsum("tij,tj->ti", h, here) + linear[left]
        reduced = np.where(moving[:, :, None] & moving[:, None, :], h, np.eye(size))
        step = -np.linalg.solve(reduced, (gradient * moving)[:, :, None])[:, :, 0]
        wall = np.where(step > 0, top[left], bottom[left])
        room = np.divide(wall - here, step, out=np.full_like(step, np.inf), where=step != 0)
        length = np.minimum(room.min(axis=1, keepdims=True), 1)
        blocked = room <= length
        x[left] = here = np.where(blocked, wall, here + length * step)
        moving &= ~blocked

        gradient = np.einsum("tij,tj->ti", h, here) + linear[left]
        pull = np.maximum(-gradient * (here < top[left]), gradient * (here > bottom[left])) * ~moving
        arrived = ~blocked.any(axis=1)
        release = arrived & (pull.max(axis=1) > 1e-10 * np.abs(here).max(axis=1))
        moving[release, pull[release].argmax(axis=1)] = True
        free[left] = moving
        left = left[~arrived | release]
        if not left.size:
            break
    return np.where(x <= bottom, low, np.where(x >= top, high, x * scale))
