from bms.safety.faults import BANK_FAULTS, EVENT_KINDS, REACTIONS
from bms.safety.limits import REASONS
from bms.safety.words import FAULT_TITLES, REACTION_WORDS, REASON_WORDS


def test_every_name_has_its_words():
    assert set(FAULT_TITLES) == {fault.name for fault in EVENT_KINDS + BANK_FAULTS}
    assert set(REASON_WORDS) == set(REASONS)
    assert set(REACTION_WORDS) == set(REACTIONS)
