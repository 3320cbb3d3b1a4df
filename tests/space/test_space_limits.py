"""Spaces beyond the stated limits are refused before any work is done on them."""

import itertools
from functools import reduce

import pytest

from raybo import Choice, Float, Study, Weighted

X = Float(0, 1)


def nested(depth, leaf=X):
    return reduce(lambda inner, _: {"a": inner}, range(depth), leaf)


def looped():
    node = {"x": X}
    node["again"] = [node]
    return node


def test_the_limits_themselves_are_allowed():
    space = {f"x{i}": X for i in range(998)} | nested(32) | {"c": Choice(range(10_000))}
    assert len(Study(space)._engine.problem.decisions) == 1000


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {f"x{i}": X for i in range(1001)}, "^space: has more than 1,000 parameters"),
        (lambda: {"c": Choice(range(10_001))}, "^c: has more than 10,000 options"),
        (lambda: {"c": Choice(itertools.count())}, "^c: has more than 10,000 options"),
        (lambda: nested(33), r"^space: nests more than 32 deep at a\.a"),
        (lambda: {"x": X, "constant": nested(5000, 1)}, "^space: nests more than 32"),
        (lambda: {"x": (deep := nested(20)), "y": nested(20, deep)}, "^space: nests more than 32"),
        (lambda: {"c": Choice([nested(5000, 1)])}, "^c: nests more than 32"),
        (looped, r"^space: again\.0 contains itself"),
        (lambda: {"c": Choice([looped()])}, "^c: .* contains itself"),
        (lambda: {"x": reduce(lambda a, _: [a] * 9, range(20), X)}, "^space: .*10,000,000 entries"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_a_space_beyond_them_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        Study(make())


def test_they_hold_for_an_environment():
    with pytest.raises(ValueError, match=r"^fold: has more than 10,000 options"):
        Study({"x": X}, average_over={"fold": Weighted(itertools.count())})
