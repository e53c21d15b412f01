"""What a board's switches and balancer explain, and what they do not."""

import numpy as np
import pytest
from small_pack import OHM, REST_V, cell, settled, told

from bms.native import lib
from hal.interface import BoardState

BOTH_OPEN = BoardState(charge_on=False, discharge_on=False)
BALANCING, FEEDING = BoardState(balancing=(1,)), BoardState(balancing=(0, 1))


def jump(pack, reads_a):
    for true_a in (45, 0) * 5:
        pack.hold(3, true_a, reads_a=reads_a)
    return pack


@pytest.mark.parametrize(
    ("board", "reads_a", "stuck"), [(BoardState(True, True), 0, True), (BOTH_OPEN, 0, False), (BOTH_OPEN, 3, True)]
)
def test_an_open_switch_explains_only_a_current_of_zero(board, reads_a, stuck):
    assert jump(told(settled(), board), reads_a).raised == ({"current_stuck"} if stuck else set())


def test_an_open_switch_ends_no_fault():
    pack = told(jump(settled(), 0), BOTH_OPEN)
    for _ in range(30):
        jump(pack, 0)
    assert pack.active == {("current_stuck", 0)} and pack.estimator.estimate.charge_limit_a == 0


@pytest.mark.parametrize(
    ("board", "leak_c", "short"),
    [(BoardState(), 0.0045, True), (BALANCING, 0.0045, False), (BALANCING, 0.012, True), (FEEDING, 0.0045, True)],
)
def test_a_balancer_explains_no_more_than_it_can_draw(board, leak_c, short):
    pack = told(settled(soc0=0.6), board)
    for minute in range(1, int(60 * 0.59 / leak_c), 2):
        socs = 0.6 - leak_c * minute / 60 * (np.arange(4) == 1)
        pack.hold(3, cells=dict(enumerate(cell().ocv_v(socs))), dt_s=40)
    assert ("internal_short" in pack.raised) == short


@pytest.mark.parametrize(
    ("board", "extra_v", "loose"), [(BoardState(), 0.012, True), (BALANCING, 0.012, False), (BALANCING, 0.04, True)]
)
def test_a_balancer_explains_a_small_step_and_no_joint(board, extra_v, loose):
    pack = settled()
    for more_v in [0] * 15 + [extra_v] * 30:
        told(pack, board if more_v else BoardState())
        pack.hold(2, 15, cells={1: REST_V - 15 * OHM - more_v})
        pack.hold(2)
    assert ("loose_connection" in pack.raised) == loose


@pytest.mark.parametrize(("suspected", "c_rate"), [(False, 1 / 200), (True, 0)])
def test_a_short_that_is_suspected_gets_no_allowance(suspected, c_rate):
    pack = told(settled(), BALANCING)
    kernel = pack.estimator._pack
    kernel.fault_slots[2].symptoms |= suspected << lib.BMS_INTERNAL_SHORT
    pack.hold(2)
    bled = [kernel.cell_detectors[index].baseline.leak.bled for index in range(4)]
    assert bled == pytest.approx([0, c_rate * 10 / 3600, 0, 0])
