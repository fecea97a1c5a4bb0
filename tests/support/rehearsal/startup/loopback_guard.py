"""Refuses a Python process any address but loopback, and logs each address that it tries.

A refusal is logged before it is raised, because libraries retry or swallow such errors.
"""

import ipaddress
import json
import os
import sys
from functools import cache
from pathlib import Path

LOG = "LOOPBACK_GUARD_LOG"
FORBIDDEN_PORT = "LOOPBACK_GUARD_FORBIDDEN_PORT"  # to show that the guard fires


def is_loopback(host):
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:  # another name, or "" for every interface
        return False


def check(host, port=None):
    host = host.decode() if isinstance(host, bytes) else host
    is_allowed = is_loopback(host) and str(port) != os.getenv(FORBIDDEN_PORT)
    _log(host, port, is_allowed)
    if not is_allowed:
        raise PermissionError(f"The rehearsal may not use {host}:{port}.")


def audit(event, arguments):
    """Check a socket call's address. As an audit hook, this runs before the system call does."""
    if event in ("socket.connect", "socket.bind", "socket.sendto", "socket.sendmsg"):
        if isinstance(address := arguments[1], tuple):  # and not the path of a Unix socket
            check(*address[:2])
    elif event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        check(*arguments[:2])


def program():
    return os.getenv("AWS_LAMBDA_FUNCTION_NAME") or Path(sys.argv[0]).stem


@cache
def _log(host, port, is_allowed):
    entry = {"program": program(), "address": f"{host}:{port}", "is_allowed": is_allowed}
    with Path(os.environ[LOG]).open("a") as log:
        log.write(json.dumps(entry) + "\n")
