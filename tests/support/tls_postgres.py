"""The system's Postgres, which takes only TLS. The embedded one is built without it."""

import shutil
from contextlib import contextmanager
from pathlib import Path

from entitlements_tools.local_stack.postgres import (
    embedded_postgres,
    give_to_postgres,
    scratch_folder,
)


@contextmanager
def tls_postgres(authority):
    installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/postgres"))
    binary = installed[0] if installed else shutil.which("postgres")
    assert binary, "this needs a Postgres with TLS, such as Debian's postgresql"
    with scratch_folder() as folder:
        pem, rules = folder / "server.pem", folder / "hba.conf"
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        rules.write_text("hostssl all all 127.0.0.1/32 scram-sha-256\n")
        give_to_postgres(pem, rules)
        settings = {"ssl": "on", "ssl_cert_file": pem, "ssl_key_file": pem, "hba_file": rules}
        with embedded_postgres(binaries=Path(binary).parent, settings=settings) as server:
            yield server
