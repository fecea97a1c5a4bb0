"""A real PgBouncer in transaction mode, with TLS, in front of a test's Postgres."""

import os
import shutil
import socket
import subprocess
from contextlib import contextmanager
from urllib.parse import urlsplit

from entitlements_tools.local_stack.postgres import NOBODY, give_to_postgres, scratch_folder
from entitlements_tools.loopback import free_port
from tests.support.races import eventually

_SETTINGS = """
[databases]
* = host=127.0.0.1 port={upstream} auth_user=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = {folder}/users
pool_mode = transaction
default_pool_size = 1
client_tls_sslmode = require
client_tls_key_file = {folder}/server.pem
client_tls_cert_file = {folder}/server.pem
server_tls_sslmode = prefer
"""


@contextmanager
def pgbouncer(postgres, authority):
    """Yields its port. With one connection per role, all clients of a role share a session."""
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
    assert program, "this needs PgBouncer"
    with scratch_folder() as folder:
        port = free_port()
        (folder / "ini").write_text(
            _SETTINGS.format(upstream=postgres.port, port=port, folder=folder)
        )
        (folder / "users").write_text(f'"postgres" "{urlsplit(postgres.superuser_url()).password}"')
        certificate = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
        certificate.write_to_path(folder / "server.pem")
        give_to_postgres(*folder.iterdir())

        def is_listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        as_user = {"user": NOBODY} if os.geteuid() == 0 else {}  # it refuses to run as root
        with subprocess.Popen([program, folder / "ini"], **as_user) as process:
            try:
                eventually(is_listening)
                yield port
            finally:
                process.kill()
