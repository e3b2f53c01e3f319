"""paho's client, extended with read-ahead, pings, a memory limit per packet, and batched acknowledgements.

These depend on paho's private methods, which is why its version has an upper bound.
"""

import contextlib
import socket
from collections.abc import Callable, Sequence

from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTErrorCode

from service.mqtt.client.publish_parser import MAX_READ_BYTES, encode_acknowledgements

_TLS_RECORD_BYTES = 16 * 1024
_MAX_PUBLISH_HEADER_BYTES = 128 * 1024  # the maximum topic length, plus the same amount for properties


class BufferedPahoClient(paho.Client):
    """Truncates a payload over `max_payload_bytes` by `discarded_bytes`. The rest still exceeds the limit."""

    on_ping_response: Callable[[], None]
    max_payload_bytes: int
    discarded_bytes = 0
    _read_buffer, _read_offset = b"", 0

    @property
    def has_buffered_data(self) -> bool:
        """True if this client or the TLS layer has buffered bytes, for which the socket does not poll as readable."""
        pending = getattr(self._sock, "pending", None)
        return self._read_offset < len(self._read_buffer) or (pending is not None and pending() > 0)

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        """Read like a non-blocking TCP socket, for every transport."""
        if self._read_offset == len(self._read_buffer):
            self._read_buffer, self._read_offset = self._read_available(), 0
        data = self._read_buffer[self._read_offset : self._read_offset + size]
        if not flags & socket.MSG_PEEK:
            self._read_offset += len(data)
        return data

    def send_acknowledgements(self, packet_ids: Sequence[int]) -> None:
        if packet_ids:
            self._packet_queue(paho.PUBACK, encode_acknowledgements(packet_ids), 0, 1)

    def send_ping(self) -> None:
        self._send_simple_command(paho.PINGREQ)

    def _read_available(self) -> bytes:
        """Read the available data, up to about `MAX_READ_BYTES`.

        TLS and WebSockets return one record per read. An error after the first record is ignored, because the next call
        raises it again.
        """
        read_socket = super()._sock_recv
        data = bytearray(read_socket(MAX_READ_BYTES))
        if type(self._sock) is not socket.socket:
            with contextlib.suppress(OSError):
                while len(data) < MAX_READ_BYTES and (record := read_socket(_TLS_RECORD_BYTES)):
                    data += record
        return bytes(data)

    def _sock_recv(self, bufsize: int) -> bytes:
        body = self._in_packet["packet"]
        if not body:
            self.discarded_bytes = 0
        elif (excess_bytes := len(body) - self.max_payload_bytes - _MAX_PUBLISH_HEADER_BYTES) > 0:
            del body[-excess_bytes:]
            self.discarded_bytes += excess_bytes
        return self.recv(bufsize)

    def _handle_pingresp(self) -> MQTTErrorCode:
        self.on_ping_response()
        return super()._handle_pingresp()
