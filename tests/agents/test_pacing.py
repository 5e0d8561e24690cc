"""How the timers back off."""

import pytest

import rbj
from agents.free.pacing import BackoffTimer
from launcher.job.settings import Settings
from launcher.job.tasks import make_job
from launcher.run.virtual_network import VirtualNetwork


def repeats(from_s, to_s, delivery):
    timer, count = BackoffTimer(news_s=0.0, due_s=from_s), 0
    while timer.due_s < to_s:
        timer.fired(timer.due_s, 0.002, 0.5, delivery)
        count += 1
    return count


@pytest.mark.parametrize("delivery", [1.0, 0.7, 0.05])
def test_after_long_silence_two_repeats_a_second_get_through_at_any_loss(delivery):
    assert delivery * repeats(100, 200, delivery) == pytest.approx(200, abs=1)


@pytest.mark.parametrize("loss", [0.0, 0.3, 0.9])
def test_an_area_judges_the_loss_from_sequence_numbers(loss):
    problem = rbj.sensor_network(6, areas=2)
    network = VirtualNetwork(make_job(problem, Settings(loss=loss, exchange="free")))
    for _ in range(1000):
        network.advance()
    for peer in network.peers.values():
        assert peer.delivery == pytest.approx(1 - loss, abs=0.04)
