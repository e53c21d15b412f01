from hal.interface import BoardState, Status, set_bits


def test_each_field_stands_until_it_is_told_again_and_has_its_own_age():
    status = Status("board")
    assert status.board() == BoardState()
    status.tell(1.0, BoardState(charge_on=True, balancing=set_bits(0b1001)))
    status.tell(5.0, BoardState(charge_on=False, alarms=()))
    assert status.board() == BoardState(charge_on=False, alarms=(), balancing=(0, 3))
    assert status.board(since_s=2.0) == BoardState(charge_on=False, alarms=())
