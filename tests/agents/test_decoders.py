"""What comes off the wire or the disk is used, or refused by the proper error: never a crash."""

import json
import zlib

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agents.messages import packet
from agents.runtime import bundle
from tests.fuzz import Target, sealed

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)
plain = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("12x"), inner),
    max_leaves=5,
)


@pytest.fixture
def target():
    return Target()


def altered(frame, **changes):
    return sealed(msgpack.packb(msgpack.unpackb(frame) | changes))


def test_the_packet_is_plain_msgpack_as_the_protocol_page_describes(target):
    frame = target.sender.transmit()
    fields = msgpack.unpackb(frame)
    assert list(fields) == "v run id inc seq heard calm turn mark x rho xi crc".split()  # noqa: SIM905
    assert fields["crc"] == zlib.crc32(frame[:-4]).to_bytes(4, "big")
    assert len(np.frombuffer(fields["x"], "<f8")) == target.sender.task.own
    assert set(fields["rho"]) == {str(other.id) for other in target.sender.task.neighbours}


def test_every_flipped_bit_is_caught(target):
    frame = target.sender.transmit()
    for bit in range(8 * len(frame)):
        with pytest.raises(packet.BadPacketError):
            packet.decode((int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame)), 1)


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        ("oversized", {"x": bytes(100_000)}),
        ("version", {"v": 2}),
        ("other_run", {"run": "another"}),
        ("stranger", {"id": 77}),
        ("malformed", {"seq": -1}),
        ("malformed", {"x": b"odd"}),
        ("malformed", {"rho": [1]}),
        ("non_finite", {"x": np.array([np.nan]).tobytes()}),
        ("non_finite", {"x": np.array([-np.inf]).tobytes()}),
        ("shape", {"rho": {"1": bytes(8)}}),
        ("shape", {"xi": {}}),
    ],
)
def test_an_unusable_packet_is_counted_by_cause_and_changes_nothing(target, kind, changes):
    assert not target.deliver(altered(target.sender.transmit(), **changes))
    assert target.link().rejected == {kind: 1}
    untouched = Target().receiver
    untouched.update()
    assert target.receiver.x.tolist() == untouched.x.tolist()


def test_an_old_or_repeated_packet_never_replaces_a_newer(target):
    old, new = target.sender.transmit(), target.sender.transmit()
    assert [target.deliver(frame) for frame in (new, old, new)] == [True, False, False]
    assert target.link().stale == 2


def test_a_restarted_area_that_lost_its_count_is_accepted_again(target):
    for _ in range(50):
        last_of_old_life = target.sender.transmit()
    target.deliver(last_of_old_life)
    reborn = Target().sender
    assert not target.deliver(reborn.transmit())
    reborn.offer(1, target.receiver.transmit(), 0.0)
    reborn.receive(0.0)
    assert target.deliver(reborn.transmit())
    assert not target.deliver(altered(last_of_old_life, seq=51))


@seeded
@given(st.binary(max_size=200))
def test_any_bytes_with_a_good_checksum_are_counted(data):
    target = Target()
    assert not target.deliver(sealed(data + bytes(4)))
    assert sum(target.link().rejected.values()) == 1


@seeded
@given(st.sampled_from(["schur", "rbj", "rwls", "rgd", "sync"]), st.data())
def test_any_value_in_any_field_of_a_packet_is_used_or_counted(algorithm, data):
    target = Target(algorithm)
    frame = target.sender.transmit()
    key = data.draw(st.sampled_from(list(msgpack.unpackb(frame))[:-1]))
    target.deliver(altered(frame, **{key: data.draw(plain | st.binary(max_size=64))}))
    assert target.link().received == 1
    assert target.receiver.state in ("running", "diverged")
    assert np.isfinite(target.receiver.x).all()


@seeded
@given(st.data())
def test_any_value_anywhere_in_a_bundle_gives_a_bundle_or_a_message(data):
    record = place = json.loads(Target().bundle)
    while True:
        key = data.draw(st.sampled_from(list(place) if type(place) is dict else range(len(place))))
        if not (isinstance(place[key], dict | list) and place[key] and data.draw(st.booleans())):
            break
        place = place[key]
    place[key] = data.draw(plain)
    try:
        decoded = bundle.decode(json.dumps(record).encode())
    except bundle.BundleError as error:
        assert str(error)
    else:
        assert bundle.encode(bundle.decode(bundle.encode(decoded))) == bundle.encode(decoded)


def test_a_bundle_of_a_later_format_says_so(target):
    with pytest.raises(bundle.BundleError, match="format 4"):
        bundle.decode(b'{"format":4' + target.bundle[len(b'{"format":1') :])
