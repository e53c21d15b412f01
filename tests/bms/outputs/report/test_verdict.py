import pytest

from bms.outputs.report.verdict import by_bounds


@pytest.mark.parametrize(
    ("low", "high", "tone", "words"),
    [
        (0.98, 1.02, "good", "Good capacity: about 100 %"),
        (0.83, 0.87, "warning", "not there yet"),
        (0.78, 0.84, "warning", "may be there already"),
        (0.72, 0.78, "bad", "Worn out: about 75 %"),
        (0.4, 0.78, "bad", "Worn out. "),
        (0.7, 0.9, "warning", "Aged, but cannot tell how far"),
        (0.86, 0.98, "unsure", "cannot tell whether it has aged"),
        (0.91, 1.09, "unsure", "Cannot tell how healthy"),
        (0.6, 1.0, "unsure", "Cannot tell how healthy"),
        (1.2, 1.25, "unsure", "Larger than its cell file"),
    ],
)
def test_the_verdict_follows_the_bounds(low, high, tone, words):
    found = by_bounds({"soh": (low + high) / 2, "soh_lo": low, "soh_hi": high}, "It")
    assert found.tone == tone
    assert words in f"{found.headline}. {found.detail}"
    assert f"{100 * low:.0f} to {100 * high:.0f} %" in found.detail
