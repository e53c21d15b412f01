"""Open-circuit potentials in volts over stoichiometry, each named after the paper that gives it."""

import numpy as np


def graphite_silicon_chen2020(x):
    return (
        1.9793 * np.exp(-39.3631 * x)
        + 0.2482
        - 0.0909 * np.tanh(29.8538 * (x - 0.1234))
        - 0.04478 * np.tanh(14.9159 * (x - 0.2769))
        - 0.0205 * np.tanh(30.4444 * (x - 0.6103))
    )


def nmc811_chen2020(x):
    return (
        4.4875
        - 0.8090 * x
        - 0.0428 * np.tanh(18.5138 * (x - 0.5542))
        - 17.7326 * np.tanh(15.7890 * (x - 0.3117))
        + 17.5842 * np.tanh(15.9308 * (x - 0.3120))
    )


def graphite_mohtat2020(x):
    steps = [(0.012, 0.127, 0.016), (0.0118, 0.155, 0.016), (0.0035, 0.22, 0.02), (0.0095, 0.19, 0.013),
             (0.0145, 0.49, 0.02), (0.08, 1.03, 0.055)]  # fmt: skip
    return 0.063 + 0.8 * np.exp(-75 * (x + 0.001)) - sum(v * np.tanh((x - at) / width) for v, at, width in steps)


def nmc532_mohtat2020(x):
    return np.polyval([-2.2166, 3.5146, -2.0843, 1.6225, -1.6518, 4.3452], x) - 0.5623e-4 * np.exp(
        109.451 * x - 100.006
    )


def lco_dualfoil1998(x):
    x = 1.062 * x
    return (
        2.16216
        + 0.07645 * np.tanh(30.834 - 54.4806 * x)
        + 2.1581 * np.tanh(52.294 - 50.294 * x)
        - 0.14169 * np.tanh(11.0923 - 19.8543 * x)
        + 0.2051 * np.tanh(1.4684 - 5.4888 * x)
        + 0.2531 * np.tanh((0.56478 - x) / 0.1316)
        - 0.02167 * np.tanh((x - 0.525) / 0.006)
    )


def lmo_doyle1996(x):
    x = np.clip(x, 0.1, 0.998)
    return (
        4.19829
        + 0.0565661 * np.tanh(8.60942 - 14.5546 * x)
        - 0.0275479 * ((0.998432 - x) ** -0.492465 - 1.90111)
        - 0.157123 * np.exp(-0.04738 * x**8)
        + 0.810239 * np.exp(-40 * (x - 0.133875))
    )


def lfp_afshar2017(x):
    return 3.4077 - 0.020269 * x + 0.5 * np.exp(-150 * x) - 0.9 * np.exp(-30 * (1 - x))


def nca_kim2011(x):
    powers = [1.638, -2.222, 15.056, -23.488, 81.246, -344.566, 621.3475, -554.774, 264.427, -66.3691, 11.8058]
    return np.polyval(powers, x) - 0.61386 * np.exp(5.8201 * x**136.4)


def lfp_safari2011(x):
    """Zhou 2017, (A.1)."""
    room = 1 - x
    return (
        3.4323
        - 0.8428 * np.exp(-80.2493 * room**1.3198)
        - 3.2474e-6 * np.exp(20.2645 * room**3.8003)
        + 3.2482e-6 * np.exp(20.2646 * room**3.7995)
    )


def graphite_safari2011(x):
    """Zhou 2017, (A.2)."""
    steps = [(0.044, 0.1958, 0.1088), (0.1978, 1.0571, 0.0854), (0.6875, -0.0117, 0.0529), (0.0175, 0.5692, 0.0875)]
    return 0.6379 + 0.5416 * np.exp(-305.5309 * x) - sum(v * np.tanh((x - at) / width) for v, at, width in steps)


def lmo_mixture_smith2006(x):
    """Zhou 2017, (A.3)."""
    powers = [85.681, -357.7, 613.89, -555.65, 281.06, -76.648, 13.1983]
    return np.polyval(powers, x) - 0.30987 * np.exp(5.657 * x**115)


def carbon_smith2006(x):
    """Zhou 2017, (A.4)."""
    return (
        8.00229
        + 5.0647 * x
        - 12.578 * x**0.5
        - 8.6322e-4 / x
        + 2.1765e-5 * x**1.5
        - 0.46016 * np.exp(15 * (0.06 - x))
        - 0.55364 * np.exp(-2.4326 * (x - 0.92))
    )


def lco_ramadass2004(x):
    """Rahman 2015, section 3.6."""
    above = np.polyval([433.434, -462.471, 342.909, -401.119, 88.669, -4.656], x**2)
    return above / np.polyval([95.96, -73.083, 37.311, -79.532, 18.933, -1], x**2)


def carbon_ramadass2004(x):
    """Rahman 2015, section 3.6."""
    return (
        0.7222
        + 0.1387 * x
        + 0.029 * x**0.5
        - 0.0172 / x
        + 0.0019 / x**1.5
        + 0.2808 * np.exp(0.9 - 15 * x)
        - 0.7984 * np.exp(0.4465 * x - 0.4108)
    )
