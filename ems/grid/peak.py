"""The demand charge in the network step: the one cost that ties the slots together."""

from collections.abc import Callable


def peak_level(pressure: Callable[[float], float], rate: float, billed_kw: float, guess_kw: float) -> float:
    """The peak at which one more kW is worth its `rate`, or the billed one if even that is worth less.

    `pressure` is what all slots together would pay for one more kW. It falls as the peak rises.
    """
    from scipy.optimize import brentq  # Slow to load, and only a demand charge needs it.

    low = high = max(guess_kw, billed_kw)
    stride = 1e-3 * low + 1e-3
    while pressure(high) > rate:
        low, high, stride = high, high + stride, 8 * stride
    while low == high or pressure(low) < rate:
        if low == billed_kw:
            return billed_kw
        low, stride = max(low - stride, billed_kw), 8 * stride
    return float(brentq(lambda level: pressure(level) - rate, low, high, xtol=1e-10, disp=False))
