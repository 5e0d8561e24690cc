"""Meters that publish to a real broker, its passwords and certificates, and their messages."""

import contextlib
import json
import socket
import subprocess
import time

import numpy as np
import pytest
from paho.mqtt import publish

from agents.sources.addresses import LiveMeter, LiveSources, parse_address
from agents.sources.live import LiveFeed
from agents.sources.mqtt import broker, messages
from agents.sources.mqtt.credentials import FILE_VARIABLE, VARIABLES, credentials_for
from tests.agents.meters.feeds import frames_until, mosquitto


@pytest.fixture(autouse=True)
def no_credentials(monkeypatch, tmp_path):
    for name in (FILE_VARIABLE, *VARIABLES.values()):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(broker, "RETRY_S", 0.05)
    monkeypatch.setattr("agents.sources.alignment.START_S", 0.0)
    monkeypatch.setattr("agents.sources.stream.TROUBLE_SHOWN_S", 0.0)


def feed_of(*meters):
    meters = [LiveMeter(f"m{k}", *meter) for k, meter in enumerate(meters)]
    return contextlib.closing(LiveFeed(LiveSources(meters)))


def report_when(feed, condition):
    frames_until(feed, lambda _: condition(feed.health()[0]))
    return feed.health()[0]


@pytest.mark.parametrize(
    ("payload", "meter", "value"),
    [
        (b" 1.5e3\n", ("p", "", 1e-3), 1.5),
        (b'"2.5"', ("p", ""), 2.5),
        (b"Closed", ("status", ""), 1),
        (b"false", ("status", "", -1.0), 1),
        (b'\xef\xbb\xbf{"cb": true}', ("status", "cb"), 1),
        (b'{"ENERGY": {"Power": "7"}, "note": []}', ("p", "ENERGY.Power"), 7),
        (b'{"a.b": 3}', ("p", "a.b"), 3),
        *((text, ("p", "p"), np.nan) for text in (b'{"p": null}', b'{"p": NaN}', b'{"q": 1}')),
        *((text, ("p", ""), np.nan) for text in (b"", b"inf", b'{"p": 1}')),
    ],
)
def test_a_message_is_a_number_or_an_object(payload, meter, value):
    values = messages.decode(payload, [LiveMeter("m", meter[0], "", *meter[1:])]).values
    assert values == pytest.approx([value], nan_ok=True)


@pytest.mark.parametrize(
    "payload",
    [b"1,5", b"\xff", b'{"p": [1]}', b'{"p": ', b'{"p":' * 9999, b" " * 2**20 + b"1"],
    ids=range(6),
)
def test_other_messages_are_refused(payload):
    with pytest.raises(messages.BadMessageError):
        messages.decode(payload, [LiveMeter("m", "p", "", "p")])


def test_a_time_needs_a_zone():
    assert messages.stamp_s("2027-01-15T09:00:00.5+01:00") == 1_800_000_000.5
    with pytest.raises(messages.BadMessageError, match="zone"):
        messages.stamp_s("2027-01-15T09:00:00")


def test_meters_are_read_and_held_through_rubbish_and_a_restart_of_the_broker(tmp_path):
    def tell(topic, text, **options):
        publish.single(topic, text, hostname="127.0.0.1", port=port, **options)

    with contextlib.ExitStack() as stack:
        with mosquitto(tmp_path) as port:
            tell("cb", "open", retain=True, qos=1)
            url = f"mqtt://127.0.0.1:{port}"
            meters = ("p", f"{url}/a/b", "kW", 1e-3), ("q", f"{url}/a/b", "Q")
            feed = stack.enter_context(feed_of(*meters, ("status", f"{url}/cb")))
            report_when(feed, lambda report: report.connections)
            tell("a/b", '{"kW": 250, "kvar": 4}')
            report = report_when(feed, lambda report: report.state == "misconfigured")
            assert "no key 'Q'; the last message has the keys 'kW', 'kvar'" in report.detail
            tell("a/b", '{"Q": 2}')
            frames_until(feed, lambda frames: frames[-1].tolist() == [0.25, 2, 0])
            tell("a/b", '{"kW": "unavailable", "Q": 3}')
            assert report_when(feed, lambda report: report.garbled).state == "garbled"
        report_when(feed, lambda report: report.state == "down")
        assert frames_until(feed, bool)[-1].tolist() == [0.25, 3, 0]
        with mosquitto(tmp_path, port=port):
            report_when(feed, lambda report: report.connections == 2)
            tell("a/b", '{"kW": 500}')
            frames_until(feed, lambda frames: frames[-1].tolist() == [0.5, 3, 0])
            assert [report.state for report in feed.health()] == ["ok", "ok"]


def test_a_phasor_with_a_time_joins_the_frame_of_that_instant(tmp_path):
    with mosquitto(tmp_path) as port, feed_of(("va", f"mqtt://127.0.0.1:{port}/v", "a")) as feed:
        report_when(feed, lambda report: report.connections)
        found = []
        while not found:  # on a busy machine, a message can be late
            number = round(50 * time.time()) + 5
            text = json.dumps({"time": number / 50, "a": number})
            publish.single("v", text, hostname="127.0.0.1", port=port)
            while time.time() < number / 50 + 0.1:
                found += [(n, *values) for n, values in feed.take(time.time(), 50) if values > 0]
                time.sleep(0.01)
        assert all(number == value for number, value in found)


def test_a_server_that_is_no_broker_is_named_and_tried_again():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(30)
        with feed_of(("p", f"mqtt://127.0.0.1:{server.getsockname()[1]}/p")) as feed:
            for answer in (b"\x90\x00", b"HTTP/1.1 400 Bad Request\r\n\r\n" * 9, b""):
                with server.accept()[0] as client:
                    client.recv(1000)
                    client.sendall(answer)
            report_when(feed, lambda report: report.state == "down")


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """A broker that wants TLS and a password, with a certificate for `localhost` alone."""
    folder = tmp_path_factory.mktemp("broker")
    key, certificate, passwords = folder / "key.pem", folder / "broker.pem", folder / "passwords"
    words = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    names = "-addext", "subjectAltName=DNS:localhost", "-keyout", key, "-out", certificate
    try:
        subprocess.run([*words.split(), *names], check=True, capture_output=True)
        passwords.write_text("rbj:hunter2\n")
        subprocess.run(["mosquitto_passwd", "-U", passwords], check=True, capture_output=True)
    except FileNotFoundError:
        pytest.skip("needs openssl and mosquitto")
    settings = f"certfile {certificate}", f"keyfile {key}", f"password_file {passwords}"
    with mosquitto(folder, *settings) as port:
        yield port, certificate


@pytest.mark.parametrize(
    ("host", "changes", "words"),
    [
        ("localhost", {}, "no message yet"),
        ("localhost", {"password": "hunter3"}, "the broker refuses us: not authorized"),
        ("localhost", {"ca_file": ""}, "its certificate is not trusted: self"),
        ("127.0.0.1", {}, "its certificate is not trusted: IP address mismatch"),
    ],
)
def test_mqtts_needs_a_trusted_certificate_of_that_host_and_the_password(
    guarded, monkeypatch, host, changes, words
):
    port, certificate = guarded
    for key, value in ({"password": "hunter2", "ca_file": str(certificate)} | changes).items():
        monkeypatch.setenv(VARIABLES[key], value)
    with feed_of(("p", f"mqtts://rbj@{host}:{port}/p")) as feed:
        report = report_when(feed, lambda report: words in report.detail)
    assert report.connections == (words == "no message yet") and "hunter" not in repr(report)


def test_a_brokers_own_table_comes_before_the_environment(tmp_path, monkeypatch):
    folder = tmp_path / ".config" / "rbj"
    folder.mkdir(parents=True)
    (folder / "secret").write_text("hunter2\r\n")
    (folder / "mqtt.toml").write_text('["A:1883"]\nusername = "a"\npassword_file = "secret"\n[c]\n')
    monkeypatch.setenv("RBJ_MQTT_USERNAME", "b")
    monkeypatch.setenv("RBJ_MQTT_PASSWORD", "hunter3")
    found = [credentials_for(parse_address(f"mqtt://{host}/p")) for host in "abc"]
    pairs = [(one.username, one.password) for one in found]
    assert pairs == [("a", "hunter2"), ("b", "hunter3"), (None, None)]
    assert "hunter" not in repr(found)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[localhost]\npassword = hunter2", "is not TOML (at line 2"),
        ('password = "hunter2"', "a table for each broker"),
        ('[localhost]\npassword = "hunter2"', "needs a user"),
        ('[localhost]\npassword_file = "nowhere"', "nowhere: No such file"),
        ('[localhost]\nca_file = "mqtt.toml"', "cannot use the certificate"),
    ],
)
def test_credentials_that_cannot_be_used_are_a_fault(tmp_path, monkeypatch, text, words):
    (tmp_path / "mqtt.toml").write_text(text)
    monkeypatch.setenv(FILE_VARIABLE, str(tmp_path / "mqtt.toml"))
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"mqtts://localhost:{server.getsockname()[1]}/p"
        with feed_of(("p", url)) as feed:
            assert words in feed.fault and "hunter2" not in feed.fault
            assert feed.health()[0].detail == feed.fault
