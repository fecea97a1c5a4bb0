import itertools
import json
import os
import shutil
import socket
from contextlib import ExitStack
from functools import cache

import boto3
import botocore.loaders
import botocore.session
import psycopg
import pytest
import requests
from hypothesis import HealthCheck, settings
from psycopg.rows import dict_row

from entitlements.billing import sync
from entitlements.stripe_access import api
from entitlements_tools.dev_server.routes import dev_app
from entitlements_tools.local_stack.logs import NO_METRICS, logs_to
from entitlements_tools.local_stack.postgres import OWNER, THROWAWAY, embedded_postgres
from entitlements_tools.local_stack.stack import local_stack
from entitlements_tools.loopback import listen, serve
from entitlements_tools.scenarios.director import Director
from tests.support.command import entitlements
from tests.support.offline import FAKE_AWS
from tests.support.released import RELEASES, check_out
from tests.support.stripe_events import CUSTOMER, ORG, SECRET

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")

_database_numbers = itertools.count()


@pytest.fixture(scope="session", autouse=True)
def nothing_leaves_this_machine():
    """The developer's own settings are hidden, and any other host is an error.

    Yields the hosts that may be reached. Only `make test-sandbox` adds one.
    """
    resolve, reachable = socket.getaddrinfo, {"127.0.0.1", "localhost"}

    def loopback_only(host, *args, **kwargs):
        assert host in reachable, f"a test tried to reach {host}"
        return resolve(host, *args, **kwargs)

    theirs = ("AWS_", "STRIPE_", "DATABASE_", "POWERTOOLS_", "CATALOG_", "UNKNOWN_", "EVENT_BUS")
    theirs += ("ENTITLEMENTS_", "API_", "USAGE_")
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(theirs) and name != "STRIPE_PAYLOADS_DIR":
                patch.delenv(name)
        for name, value in FAKE_AWS.items():
            patch.setenv(name, value)
        patch.setattr(socket, "getaddrinfo", loopback_only)
        yield reachable


@pytest.fixture(scope="session", autouse=True)
def no_needless_waits():
    """Calls to Stripe are not paced, and botocore reads each API's description only once."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(api, "SECONDS_BETWEEN_CALLS", 0)
        patch.setattr(botocore.session, "create_loader", cache(botocore.loaders.create_loader))
        yield


@pytest.fixture(scope="session")
def postgres():
    """A Postgres whose migrated `entitlements` database is the template for each test's own."""
    # A time zone that is not UTC shows any time that depends on the session's.
    with embedded_postgres(settings=THROWAWAY | {"timezone": "Asia/Kolkata"}) as server:
        with logs_to(lambda line: None), local_stack({"DATABASE_URL": server.url()}) as stack:
            stack.admin("migrate")
        yield server


@pytest.fixture
def new_database(postgres):
    """Makes a database and returns its name."""
    names = []
    with psycopg.connect(postgres.superuser_url(), autocommit=True) as admin:

        def create(template=OWNER):
            names.append(f"test_{next(_database_numbers)}")
            admin.execute(
                f"CREATE DATABASE {names[-1]} TEMPLATE {template} OWNER {OWNER} STRATEGY FILE_COPY"
            )
            return names[-1]

        yield create
        for name in names:
            admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def database_url(postgres, new_database):
    return postgres.url(new_database())


@pytest.fixture
def sql(database_url):
    """Runs a statement outside the service, and returns its rows."""
    with psycopg.connect(database_url, autocommit=True, row_factory=dict_row) as connection:

        def run(query, *params):
            cursor = connection.execute(query, params or None)
            return cursor.fetchall() if cursor.rownumber is not None else []

        yield run


@pytest.fixture
def logs():
    lines = []
    with logs_to(lines.append):
        yield lines


@pytest.fixture
def metrics(capsys):
    """Returns the metrics written since it was last called, by name."""

    def written():
        lines = capsys.readouterr().out.splitlines()
        return {
            metric["Name"]: document[metric["Name"]][0]
            for document in (json.loads(line) for line in lines if line.startswith('{"_aws"'))
            for metric in document["_aws"]["CloudWatchMetrics"][0]["Metrics"]
        }

    return written


@pytest.fixture
def make_stack(database_url, logs):
    """Starts the functions on the test's database, with these settings changed."""
    with ExitStack() as cleanup:

        def start(**changed):
            usual = {"DATABASE_URL": database_url, "STRIPE_WEBHOOK_SECRETS": SECRET}
            return cleanup.enter_context(local_stack(usual | changed))

        yield start


@pytest.fixture
def stack(make_stack):
    """The local stack, with ORG registered and linked to CUSTOMER."""
    stack = make_stack()
    stack.register(ORG, stack.stripe.add_customer(CUSTOMER)["id"])
    return stack


@pytest.fixture
def use_catalog(stack, tmp_path):
    """Deploys another catalog to `stack`."""

    def deploy(text):
        (tmp_path / "catalog.toml").write_text(text)
        stack.environ["CATALOG_PATH"] = str(tmp_path / "catalog.toml")
        stack.stop()
        return stack.admin("migrate")

    return deploy


@pytest.fixture
def audit(sql):
    return lambda: sql("SELECT * FROM audit_logs ORDER BY id")


@pytest.fixture
def snapshot(sql):
    """Returns every row that a change could touch, to show that none has changed."""
    tables = ("organizations", "plan_entitlements", "subscriptions", "audit_logs", "grants")
    tables += ("processed_events", "overrides")
    return lambda: {name: sql(f"SELECT t::text FROM {name} t ORDER BY 1") for name in tables}


@pytest.fixture(scope="session")
def moto_url():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture
def aws(moto_url, monkeypatch):
    """An empty simulated account on loopback. Returns a function that makes clients."""
    requests.post(f"{moto_url}/moto-api/reset")
    monkeypatch.setenv("AWS_ENDPOINT_URL", moto_url)
    return boto3.Session().client


@pytest.fixture
def folder(tmp_path):
    """A folder for `entitlements dev`.

    As root, that keeps its database elsewhere and links to it.
    """
    yield tmp_path
    link = tmp_path / ".entitlements" / "postgres"
    if link.is_symlink():
        shutil.rmtree(link.resolve())


@pytest.fixture
def no_pauses(monkeypatch):
    """The admin function does not wait before it retries a call to Stripe."""
    monkeypatch.setattr(api, "RETRY_AFTER_SECONDS", (0, 0, 0))


@pytest.fixture
def no_rate_limits(monkeypatch):
    """`sync`, `summary` and `preview` ask Stripe however often they are called."""
    for name in ("PER_ORGANIZATION", "IN_ALL"):
        monkeypatch.setattr(sync, name, getattr(sync, name)._replace(size=10_000))


@pytest.fixture
def url(stack):
    """The routes of `entitlements dev`, in front of `stack`."""
    with serve(dev_app(stack, Director(stack)), listen(0)) as url:
        yield url


@pytest.fixture
def run(stack, url):
    """Runs a command on `stack`. Returns its JSON, or else all that it printed."""
    stack.environ |= NO_METRICS  # the metrics would be mixed into the command's output
    stack.stop()

    def run(*arguments, exits=0):
        done = entitlements(*arguments, "--port", url.rpartition(":")[2])
        assert done.returncode == exits, done.stdout + done.stderr
        return json.loads(done.stdout) if "--json" in arguments else done.stdout + done.stderr

    return run


@pytest.fixture(scope="session")
def tree_of(tmp_path_factory):
    """Returns a folder with the files of a release."""
    return cache(lambda commit: check_out(commit, tmp_path_factory.mktemp(commit)))


@pytest.fixture(params=RELEASES)
def release(request):
    """Each release in turn. A test of only one release parametrizes this fixture itself."""
    return request.param


@pytest.fixture
def released_tree(tree_of, release):
    return tree_of(release)


@pytest.fixture
def unconfirmed(sql):
    query = "SELECT id FROM subscriptions WHERE unconfirmed_since IS NOT NULL ORDER BY id"
    return lambda: [each["id"] for each in sql(query)]
