"""A client of a broker, in a thread of its own, that connects and reconnects by itself."""

from __future__ import annotations

import ssl
import sys
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from agents.sources.addresses import Address, parse_address
from agents.sources.mqtt.credentials import Credentials, credentials_for

if TYPE_CHECKING:
    from paho.mqtt.client import Client

KEEPALIVE_S = 10
RETRY_S = 1
SHUTDOWN_S = 0.5


def parse_broker(url: str) -> Address:
    if not url.strip().lower().startswith(("mqtt://", "mqtts://")):
        raise ValueError("a broker's address is mqtt://HOST:PORT/TOPIC, or mqtts://…")
    return parse_address(url)


def start_client(
    broker: Address,
    on_state: Callable[[str | None], None],
    on_message: Callable[[str, bytes], None] | None = None,
    topics: tuple[str, ...] = (),
) -> Client:
    """`on_state` gets None once connected, and else the cause. Both are called in the thread.

    Raises ValueError if the credentials or certificates cannot be read.
    """
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

    class Persistent(Client):
        def loop_forever(self, *_: Any, **__: Any) -> MQTTErrorCode:
            while True:
                try:
                    return super().loop_forever(retry_first_connection=True)
                except Exception:  # paho lets a malformed packet end its thread
                    on_state("it does not speak MQTT")
                    time.sleep(RETRY_S)
                    self.connect_async(broker.host, broker.port, KEEPALIVE_S)

    credentials, client = credentials_for(broker), Persistent(CallbackAPIVersion.VERSION2)
    if credentials.username is not None:
        client.username_pw_set(credentials.username, credentials.password)
    if broker.scheme == "mqtts":
        client.tls_set_context(_tls_context(credentials))
    _listen(client, on_state, topics)
    if on_message is not None:
        client.on_message = lambda _, __, one: on_message(one.topic, bytes(one.payload))
    client.reconnect_delay_set(RETRY_S, RETRY_S)
    client.connect_async(broker.host, broker.port, KEEPALIVE_S)
    client.loop_start()
    return client


def stop_client(client: Client) -> None:
    """Wait only a moment, as its thread may be stuck on a name server or a dead host."""
    client.disconnect()
    stopper = threading.Thread(target=client.loop_stop, daemon=True)
    stopper.start()
    stopper.join(SHUTDOWN_S)


def _listen(
    client: Client, on_state: Callable[[str | None], None], topics: tuple[str, ...]
) -> None:
    is_refused = False

    def on_connect(client: Client, _: Any, __: Any, reason: Any, ___: Any) -> None:
        nonlocal is_refused
        is_refused = reason.is_failure
        if is_refused:
            on_state(f"the broker refuses us: {str(reason).lower()}")
        elif topics:
            client.subscribe([(topic, 1) for topic in topics])
        else:
            on_state(None)

    def on_subscribe(_: Client, __: Any, ___: int, reasons: list[Any], ____: Any) -> None:
        refused = [topic for topic, why in zip(topics, reasons, strict=False) if why.is_failure]
        on_state(f"the broker refuses the topic {refused[0]!r}" if refused else None)

    def on_disconnect(*_: Any) -> None:
        nonlocal is_refused
        if not is_refused:
            on_state("the broker closed the connection")
        is_refused = False

    client.on_connect, client.on_subscribe = on_connect, on_subscribe
    client.on_disconnect = on_disconnect
    # paho calls this while it handles the error, and does not pass that on.
    client.on_connect_fail = lambda *_: on_state(_in_words(sys.exception()))


def _tls_context(credentials: Credentials) -> ssl.SSLContext:
    """It checks the certificate and the host's name, and nothing turns that off."""
    path = credentials.ca_file
    try:
        context = ssl.create_default_context(cafile=path)
        if path := credentials.cert_file:
            context.load_cert_chain(path, credentials.key_file, password="")
    except OSError as error:
        raise ValueError(f"cannot use the certificate {path}: {_in_words(error)}") from None
    return context


def _in_words(error: BaseException | None) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {(error.reason or 'unreadable').lower().replace('_', ' ')}"
    return getattr(error, "strerror", None) or "no answer"
