import numpy as np
import pytest

from bms.cell.importers.expression import evaluate

X = np.array([0.25, 0.5])


def test_arithmetic_has_pythons_precedence():
    assert evaluate(" -x**2 + 2 * exp(-x)\n / tanh(+1e0 - x)", X) == pytest.approx(
        -(X**2) + 2 * np.exp(-X) / np.tanh(1 - X)
    )
    assert evaluate("3", X).tolist() == [3, 3]


def test_a_huge_power_overflows_at_once():
    assert np.isinf(evaluate("9**9**9**9", X)).all()


@pytest.mark.parametrize(
    "text",
    ["print(1)", "x.real", "y", "x[0]", "'x'", "True", "1j", "x ^ 2", "exp(x, x)", "exp(x=1)", "lambda: 1", "1 +", ""],
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match=r"not allowed|not an expression"):
        evaluate(text, X)


@pytest.mark.parametrize("text", ["x+" * 4000 + "x", "-" * 9000 + "x", "9" * 400, "x" + " " * 10_000], ids=len)
def test_size_is_limited(text):
    with pytest.raises(ValueError, match=r"too deeply|longer than"):
        evaluate(text, X)
