from tools.trials.soak import Inverter

ALLOWED, STOPPED = b"t35181402740E740ECC01", b"t3518140200000000CC01"


def test_the_soak_sees_stops_recoveries_and_a_pause_that_never_ends():
    inverter = Inverter()
    for now_s, frame in enumerate([STOPPED, ALLOWED, STOPPED, STOPPED, ALLOWED]):
        inverter.hear([frame], now_s)
    assert (inverter.stops, inverter.recoveries, inverter.longest_pause_s) == (1, 1, 1)
    inverter.hear([b"t35541A006400"], 9)
    assert (inverter.frames, inverter.longest_pause_s) == (5, 5)
