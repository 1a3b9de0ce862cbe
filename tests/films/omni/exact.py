"""An independent solver for the filter: Airy's recursion on r and t, in mpmath at 80 digits."""

import mpmath

mp = mpmath.mp.clone()
mp.dps = 80


def transmittance(design, terms, angle_deg=0.0, p=False, scales=None, loss=(0, 0)):
    """T at the frequency that is the exact sum of `terms`."""
    high, low = mp.mpc(design.n_high, loss[0]), mp.mpc(design.n_low, loss[1])
    half = [low, high] * design.periods + [high, low] * design.periods
    layers = [(n, waves) for waves in (mp.mpf(design.f), 2 - mp.mpf(design.f)) for n in half]
    scales = [1] * len(layers) if scales is None else scales
    frequency, sine = mp.fsum(terms), mp.sin(mp.radians(angle_deg))
    r, t, below = 0, 1, mp.sqrt(1 - sine**2) ** (-1 if p else 1)
    for (n, waves), scale in zip([*layers[::-1], (mp.mpf(1), 0)], [*scales[::-1], 1], strict=True):
        q = mp.sqrt(n**2 - sine**2)
        above = n**2 / q if p else q
        fresnel, delay = (
            (above - below) / (above + below),
            mp.expjpi(frequency * waves * scale * q / n.real / 2),
        )
        r, t = (fresnel + r) / (1 + fresnel * r) * delay**2, (1 + fresnel) * t / (1 + fresnel * r) * delay
        below = above
    return float(abs(t) ** 2)
