import pytest

from tests.chaos import play

# A converged area whose only living links are spare ones; and slow spells that end.
RARE_SEEDS = 2920, 2945, 4084


@pytest.mark.parametrize("seed", [*range(40), *RARE_SEEDS])
def test_no_promise_is_broken(seed):
    _, algorithm, ending = play(seed)
    assert ending == "converged" or algorithm in ("rbj", "rwls", "rgd", "sync")
