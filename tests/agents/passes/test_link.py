"""How often a link speaks."""

import pytest

from agents.tree import wire
from agents.tree.conversation import NOTHING, Parcel
from agents.tree.link import HEARTBEATS, Delivery, ReliableLink

PARCEL = wire.pack(Parcel(0, 0, *[NOTHING] * 4))


def delivery_of(*gaps):
    delivery = Delivery()
    for gap in gaps * 200:
        delivery.count(gap)
    return delivery


@pytest.mark.parametrize(("gaps", "copies"), [((1,), 1), ((1,) * 19 + (2,), 3), ((20,), 0)])
def test_copies_follow_the_loss(gaps, copies):
    assert delivery_of(*gaps).copies == copies


def test_a_packet_is_overdue_sooner_where_losses_come_in_bursts():
    even, bursty = delivery_of(1, 1, 2, 2, 1, 1, 2), delivery_of(*[1] * 46, 21)
    assert bursty.share == pytest.approx(even.share, abs=0.1)
    assert bursty.latest_overdue_s < 0.05 < 0.5 < even.latest_overdue_s


@pytest.mark.parametrize("period_s", [0.05, 0.2, 0.5, 9.0])
def test_enough_arrives_within_the_patience_whatever_the_traffic(period_s):
    delivery, sent = delivery_of(1, 1, 2, 2, 1, 1, 2), []
    link = ReliableLink(1.0, 0.0, delivery, is_live=True)
    for tick in range(4000):
        now_s = tick / 1000
        if tick % round(1000 * period_s) == 0:
            link.post(PARCEL)
        if link.due_s <= now_s:
            sent += [now_s] * link.fill(wire.TreePacket(to="2"), now_s)
            answer = wire.TreePacket(to="1", seq=link.heard[1] + 1 + tick % 2, heard=(0, link.sent))
            link.hear(answer, 0, now_s)
    for start_s in (1.0, 1.3, 2.1, 2.9):
        within = sum(start_s <= at_s < start_s + 1 for at_s in sent)
        assert within * delivery.share >= HEARTBEATS - 3
