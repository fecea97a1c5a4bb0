"""An emulated AWS account, with a Postgres and with a simulated Stripe account for each stack."""

import json
import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest.mock import patch
from urllib.parse import urlsplit

import boto3
import psycopg
import trustme

from entitlements_tools.loopback import HOST, free_port, listen, serve
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.api import stripe_api
from tests.support.builds import install
from tests.support.races import eventually
from tests.support.rehearsal.startup import loopback_guard
from tests.support.tls_postgres import tls_postgres

EMULATOR = ("ministack==1.5.33", "aws-sam-translator==1.115.0")
RDS_SECRET, RDS_DATABASE = "rds-owner", "entitlements"
HERE = Path(__file__).parent


class Account:
    def __init__(self, folder, postgres, authority):
        self.folder, self.postgres, self.authority = folder, postgres, authority
        self.port = free_port()
        self.url = f"http://{HOST}:{self.port}"
        self.stripes, self.stripe_urls = {}, {}
        self.session = boto3.Session()

        (folder / "sam").mkdir()
        (folder / "sam/metadata.json").write_text(json.dumps({"lastVersionCheck": time.time()}))
        # Every process of the rehearsal gets these variables. The other AWS settings are inherited
        # from FAKE_AWS in conftest.py.
        self.environ = os.environ | {
            "AWS_ENDPOINT_URL": self.url,
            "DOCKER_HOST": f"unix://{folder}/no-docker.sock",
            "PYTHONDONTWRITEBYTECODE": "",
            "PYTHONPATH": str(HERE / "startup"),
            "UV_PYTHON_DOWNLOADS": "never",  # so uv, which is not guarded, asks only the index
            "__SAM_CLI_APP_DIR": str(folder / "sam"),
            loopback_guard.LOG: str(folder / "connections"),
        }

    def client(self, service, **login):
        return self.session.client(service, **login)

    def gateway(self, url):
        """Return the emulator's URL for what API Gateway would serve at `url`."""
        address = urlsplit(url)
        return f"{self.url}/_aws/execute-api/{address.netloc.split('.')[0]}/$default{address.path}"

    def sql(self, database, query):
        with psycopg.connect(self.postgres.superuser_url(database), autocommit=True) as connection:
            cursor = connection.execute(query)
            return cursor.description and cursor.fetchall()

    def add_owner(self, name):
        """Create a non-superuser login like RDS's master user, and return its secret's ARN."""
        self.sql("postgres", f"""CREATE ROLE "{name}" LOGIN CREATEROLE PASSWORD 'of {name}'""")
        login = json.dumps({"username": name, "password": f"of {name}"})
        return self.client("secretsmanager").create_secret(Name=name, SecretString=login)["ARN"]

    def connections(self):
        return connections_in(self.folder / "connections")


def connections_in(log):
    return [json.loads(line) for line in log.read_text().splitlines()]


@contextmanager
def emulated_account(folder, stacks):
    authority = trustme.CA()
    with ExitStack() as cleanup:
        account = Account(folder, cleanup.enter_context(tls_postgres(authority)), authority)
        cleanup.enter_context(patch.dict(os.environ, AWS_ENDPOINT_URL=account.url))
        for name in stacks:
            stripe = account.stripes[name] = SimulatedStripe()
            account.stripe_urls[name] = cleanup.enter_context(serve(stripe_api(stripe), listen(0)))
        cleanup.enter_context(_emulator(account))
        account.add_owner(RDS_SECRET)
        account.sql("postgres", f'ALTER DATABASE {RDS_DATABASE} OWNER TO "{RDS_SECRET}"')
        yield account


@contextmanager
def _emulator(account):
    folder, scratch = account.folder, account.folder / "scratch"
    programs = install(folder, "3.13", *EMULATOR)
    scratch.mkdir()
    ours = {"stripe_urls": account.stripe_urls, "rds_secret": RDS_SECRET}
    settings = {
        "AUTH": "true",  # enforces IAM
        "LAMBDA_EXECUTOR": "local",
        "GATEWAY_PORT": str(account.port),
        # Without these four settings, ministack listens on other interfaces and ports.
        "BIND_HOST": HOST,
        "MINISTACK_HOST": HOST,
        "IOT_MTLS_ENABLED": "0",
        "SFTP_ENABLED": "0",
        **dict.fromkeys(("TMPDIR", "STATE_DIR", "S3_DATA_DIR"), str(scratch)),
        "REHEARSAL": json.dumps(ours | {"rds_port": str(account.postgres.port)}),
    }
    log = folder / "emulator.log"
    with log.open("w") as sink:
        process = subprocess.Popen(
            [programs / "python", "-P", HERE / "emulator.py"],
            cwd=folder,
            env=account.environ | settings,
            stdout=sink,
            stderr=sink,
            start_new_session=True,  # so that its functions can be ended with it
        )
    try:
        eventually(lambda: process.poll() is not None or _is_listening(account.port), 120)
        assert process.poll() is None, log.read_text()
        yield
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        shutil.rmtree(scratch, ignore_errors=True)  # each layer takes over 100 MB


def _is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0
