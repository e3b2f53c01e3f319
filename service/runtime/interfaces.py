"""Lists this machine's addresses from its network interfaces, with no network traffic or DNS lookup."""

from ipaddress import IPv4Address
from pathlib import Path

import ifaddr

# Interfaces of containers, virtual machines and tunnels, which a device on the Wi-Fi network cannot reach.
_VIRTUAL_PREFIXES = ("docker", "br-", "veth", "virbr", "vmnet", "vbox", "lxc", "lxd", "podman", "cni", "bridge")
_TUNNEL_PREFIXES = ("tun", "utun", "tap", "wg", "tailscale", "zt", "ppp")
_WINDOWS_VIRTUAL_PREFIXES = ("hyper-v", "virtualbox", "vmware", "wireguard")


def list_local_addresses() -> list[str]:
    """Return the non-loopback IPv4 addresses, with the one most likely to be on the local network first."""
    default_interfaces = _find_default_route_interfaces()
    sort_keys = [
        (
            address.is_link_local,
            adapter.nice_name.lower().startswith((*_VIRTUAL_PREFIXES, *_TUNNEL_PREFIXES, *_WINDOWS_VIRTUAL_PREFIXES)),
            adapter.name not in default_interfaces,
            not address.is_private,
            str(address),
        )
        for adapter in ifaddr.get_adapters()
        for address in (IPv4Address(adapter_ip.ip) for adapter_ip in adapter.ips if adapter_ip.is_IPv4)
        if not address.is_loopback
    ]
    return [sort_key[-1] for sort_key in sorted(sort_keys)]


def _find_default_route_interfaces() -> set[str]:
    """Return the names of the interfaces that have a default route. The set is empty except on Linux."""
    try:
        routes = [line.split() for line in Path("/proc/net/route").read_text(errors="replace").splitlines()]
    except OSError:
        return set()
    return {route[0] for route in routes if route[1:2] == ["00000000"]}
