"""Parses HOST:PORT settings, and opens listening sockets."""

import errno
import ipaddress
import os
import socket

from schemas.errors import InputError, quote_value


def split_address(address: str, setting: str) -> tuple[str, int]:
    """Parse `HOST:PORT`. The host defaults to loopback. `setting` names the option in the error message."""
    host, _, port = address.strip().removeprefix("http://").rstrip("/").rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) <= 65535):
        raise InputError(f"{setting} takes HOST:PORT, such as 127.0.0.1:8000, not {quote_value(address)}.")
    return host.strip("[]") or "127.0.0.1", int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def open_listening_socket(host: str, port: int, setting: str) -> socket.socket:
    """Open a listening socket, or raise an InputError that names `setting` and the cause."""
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(f"Port {port} on {host} is in use; stop the program using it, or set {setting}.") from None
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise InputError(f"Cannot listen on {join_address(host, port)} ({setting}): {reason.lower()}.") from None
    # Accepted connections inherit this option. Without it, a short response's body waits 40 ms for the ACK of its
    # headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
