"""Network addresses as users give them."""

import ipaddress
import re
import socket

import psutil

from slsdist.errors import InputError, suggestion

DEFAULT_PORT = 47_200
_HOST = r"[A-Za-z0-9_][A-Za-z0-9_.-]*"


def parse_ports(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,5})\s*(?:[-:]\s*(\d{1,5})\s*)?", text)
    if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]) <= 65_535:
        raise InputError(f"'{text}' is not a port or a range of ports. Write 47200 or 47200-47300.")
    return int(match[1]), int(match[2] or match[1])


def check_host(name: str) -> str:
    if not re.fullmatch(_HOST, name):
        raise InputError(f"'{name}' is not a host name or IPv4 address. Use letters, digits, dots and dashes.")
    return name


def parse_address(text: str) -> tuple[str, int]:
    host, _, port = text.removeprefix("tcp://").partition(":")
    first, last = parse_ports(port) if port else (DEFAULT_PORT, DEFAULT_PORT)
    if first != last:
        raise InputError(f"'{text}' has a range of ports. Give the one that the coordinator printed.")
    return check_host(host), first


def interface_address(interface: str) -> str:
    """The IPv4 address of an interface given by name or by address."""
    try:
        return str(ipaddress.IPv4Address(interface))
    except ValueError:
        pass
    known = {
        name: str(entry.address)
        for name, entries in psutil.net_if_addrs().items()
        for entry in reversed(entries)
        if entry.family == socket.AF_INET
    }
    if interface not in known:
        raise InputError(f"This host has no IPv4 interface '{interface}'. {suggestion(interface, known)}")
    return known[interface]


def resolve(host: str) -> str:
    try:
        return socket.gethostbyname(host)
    except (OSError, UnicodeError):
        raise InputError(f"The name '{host}' is not known on this host. Give the coordinator's IPv4 address.") from None


def address_towards(host: str, port: int) -> str:
    """This machine's address on the route to a host. Connecting a UDP socket sends nothing."""
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.connect((host, port))
            return str(probe.getsockname()[0])
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"There is no route to the coordinator at {host} ({error}). "
            "Check the address, or set the coordinator's with --advertise."
        ) from None
