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
