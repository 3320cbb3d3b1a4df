"""raybo's own spaces, given to the searcher."""

import pytest

from raybo import Choice, Float
from raybo.tune import KGSearch


def test_suggestions_have_only_active_parameters():
    space = {"opt": Choice(["adam", "sgd"]), "sgd": {"m": Float(0, 1, when={"opt": "sgd"})}}
    search = KGSearch(space, "loss", "min", [{"sgd/m": 0.9}, {"opt": "adam"}], seed=0)
    configs = [search.suggest(trial) for trial in "ab"]
    assert configs == [{"opt": "sgd", "sgd": {"m": 0.9}}, {"opt": "adam", "sgd": {}}]
    search.add_evaluated_point({"opt": "adam"}, 1.0)
    search.on_trial_complete("a", {"loss": 2.0})
    assert search.recommend().config == {"opt": "adam", "sgd": {}}


def test_a_space_that_contains_itself_is_refused():
    space = {"x": Float(0, 1)}
    space["again"] = space
    with pytest.raises(ValueError, match=r"^space: again contains itself"):
        KGSearch(space)
