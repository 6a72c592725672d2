"""A slow, plain solver that shares no code with the package, and little of its method.

One fixed, uneven grid reaches down to a spot of zero. Steps are second-order backward differences,
and exercise is by Ikonen and Toivanen's splitting. It is good to about 1e-5 x max(spot, strike).
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg.lapack import dgtsv

from tests.methods.one_factor.cases import CURVE_TIMES


def _discount(rates, time):
    rates = rates + 0 * CURVE_TIMES
    inside = np.clip(time, CURVE_TIMES[0], CURVE_TIMES[-1])
    return np.exp(-np.interp(inside, CURVE_TIMES, rates * CURVE_TIMES) / inside * time)


def oracle(case, american=True, proportional=False, nodes=1500, steps=200):
    """The price. `case.dates` adds exercise dates. Nodes are ratios to the forward."""
    drops = {time: drop for time, drop in case.dividends if 0 < time <= case.maturity and drop > 0}

    def worth(time):
        delivered = case.spot * _discount(case.dividend_yield, time)
        return delivered, case.strike * _discount(case.rate, time)

    def forward(time):
        return case.strike * np.divide(*worth(time))

    reach = min(5.5 * case.vol * np.sqrt(case.maturity), 14) + 1e-3
    lowest, shift = np.exp(-reach), 0.0
    if proportional:
        lowest *= np.prod([1 - drop for drop in drops.values()])
    elif drops:
        lowest = max(lowest - sum(drop / forward(time) for time, drop in drops.items()), 0.0)
        shift = min(0.1, *(0.3 * min(x, case.strike) / forward(time) for time, x in drops.items()))
    ends = np.log((np.array([lowest, np.exp(reach)]) + shift) / (1 + shift))
    width = 0.15 * np.ptp(ends)
    x = (1 + shift) * np.exp(width * np.sinh(np.linspace(*np.arcsinh(ends / width), nodes))) - shift
    x[0] = 0.0
    gaps = np.diff(x)
    diffusion = (case.vol * x[1:-1]) ** 2 / (gaps[:-1] + gaps[1:])
    down, up = np.pad(diffusion / gaps[:-1], 1), np.pad(diffusion / gaps[1:], 1)

    def payoff(delivered, paid):
        return case.kind * (delivered * x - paid)

    def step_back(values, end, start):
        share = np.linspace(0, 1, 9 + int(steps * np.sqrt((end - start) / case.maturity)))
        times = end - (end - start) * share**2 * (3 - 2 * share)
        lengths, later, push = -np.diff(times), values, 0.0
        for index, (length, *now) in enumerate(zip(lengths, *worth(times[1:]), strict=True)):
            ratio = length / lengths[index - 1] if index > 1 else 0.0
            known = ((1 + ratio) ** 2 * values - ratio**2 * later) / (1 + 2 * ratio)
            weight = length * (1 + ratio) / (1 + 2 * ratio)
            matrix = (-weight * down[1:], 1 + weight * (down + up), -weight * up[:-1])
            later, values = values, dgtsv(*matrix, known + weight * push)[3] - weight * push
            if american:
                push = np.maximum(payoff(*now) - values, 0) / weight
                values = values + weight * push
        return values

    def spline(values, ratios):
        inside = CubicSpline(np.log(x[1:] + shift), values[1:] / (1 + x[1:]))
        found = inside(np.log(np.maximum(ratios, x[1]) + shift)) * (1 + ratios)
        return np.where(ratios > x[1], found, np.interp(ratios, x, values))

    bends = CURVE_TIMES[case.maturity > CURVE_TIMES]
    stops = sorted({0.0, case.maturity, *drops, *case.dates, *bends}, reverse=True)
    values = np.zeros(nodes)
    for time, earlier in zip(stops, [*stops[1:], None], strict=True):
        if time == case.maturity or time in case.dates:
            values = np.maximum(values, payoff(*worth(time)))
        if time in drops:
            values = spline(values, x - drops[time] * (x if proportional else 1 / forward(time)))
        if american:
            values = np.maximum(values, payoff(*worth(time)))
        if earlier is not None:
            values = step_back(values, time, earlier)
    return float(spline(values, np.ones(())))
