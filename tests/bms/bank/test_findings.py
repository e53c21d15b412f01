from bms.bank.findings import Findings
from bms.bank.member import Member, Rating
from bms.estimation.estimate import COLUMNS


def test_a_count_that_does_not_close_between_full_charges_names_its_string():
    members = [Member(Rating(name, 100, 50, 10, 0.4, 0.02)) for name in "abc"]
    findings, events = Findings(members), []
    for hour in range(49):
        for member, offset_a in zip(members, (0.9, -0.9, 3.0 if hour <= 24 else 0.0), strict=True):
            member.heard, member.current_a, member.row = True, offset_a, (0.5,) * len(COLUMNS)
        events += findings.update(3600.0 * hour, 3600.0, float("nan"), full=hour % 24 == 0)
    assert [(event.fault.name, event.string, event.raised) for event in events] == [
        ("current_disagrees", "c", True),
        ("current_disagrees", "c", False),
    ]


def test_a_load_inside_the_boards_dead_bands_is_no_disagreement():
    members = [Member(Rating(name, 280, 100, 10, 0.4, 0.02)) for name in "abc"]
    for member in members:
        member.heard, member.current_a, member.row = True, 0.0, (0.5,) * len(COLUMNS)
    assert not Findings(members).update(1800.0, 1800.0, 12.0, full=False)
    assert Findings(members).update(1800.0, 1800.0, 40.0, full=False)
