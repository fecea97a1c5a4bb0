"""What `sam build` makes, run as Lambda runs it."""

import json
import platform
from contextlib import ExitStack

import psycopg
import pytest
import trustme

from entitlements_tools.local_stack.samples import freshly_signed, sample, sample_subscription
from entitlements_tools.local_stack.stack import Stack, local_stack
from entitlements_tools.loopback import listen, serve
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from entitlements_tools.stripe_simulator.api import stripe_api
from tests.support.builds import UV, buildable_copy, python, run, sam_build
from tests.support.cloudformation import ALL_ON, OPTIONAL, Resolved
from tests.support.command import ROOT, dev
from tests.support.deployment import CORE, FUNCTIONS, cloudformation, deployment
from tests.support.lambda_runtime import running_function
from tests.support.pgbouncer import pgbouncer
from tests.support.samples import walk_the_samples
from tests.support.stripe_events import CUSTOMER, ORG, SECRET
from tests.support.tls_postgres import tls_postgres
from tests.support.walk import their_application, walk_every_query, walk_the_optional_parts

pytestmark = pytest.mark.release


AUTHORITY = trustme.CA()  # a user's private CA, which signs the database's certificate


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    source = buildable_copy(tmp_path_factory.mktemp("checkout"))
    AUTHORITY.cert_pem.write_to_path(source / "layers/shared/team (1).crt")
    return sam_build(source)


@pytest.fixture(scope="module")
def runtime_client(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runtime")
    run(UV, "pip", "install", "--python", python("3.13"), "--target", folder, "awslambdaric==4.2.2")
    return folder


@pytest.fixture
def start(build, runtime_client):
    with ExitStack() as cleanup:
        yield lambda name, environment: cleanup.enter_context(
            running_function(python("3.13"), runtime_client, build, name, environment)
        )


@pytest.fixture
def postgres_with_tls():
    with tls_postgres(AUTHORITY) as server:
        yield server


def test_the_layer_has_bytecode_both_architectures_and_no_tools(build):
    layer = build / "SharedLayer/python"
    names = {path.name.partition("-")[0] for path in layer.iterdir()}
    assert not names & {"entitlements_tools", "flask", "typer", "pytest", "moto", "tests", "bin"}
    for module in ("psycopg_binary/pq", "pydantic_core/_pydantic_core"):
        for machine in ("aarch64", "x86_64"):
            assert (layer / f"{module}.cpython-313-{machine}-linux-gnu.so").exists()
    for source in layer.rglob("*.py"):
        bytecode = source.parent / "__pycache__" / f"{source.stem}.cpython-313.pyc"
        assert bytecode.read_bytes()[4] == 1, "should be hash-based and unchecked"
    locked = (ROOT / "uv.lock").read_text()
    for package in layer.glob("*.dist-info"):
        name, version = package.stem.replace("_", "-").rsplit("-", 1)
        assert f'name = "{name}"\nversion = "{version}"' in locked
    assert sum(path.stat().st_size for path in layer.rglob("*")) < 200e6  # Lambda allows 250 MB


@pytest.mark.skipif(platform.system() != "Linux", reason="the layer holds Linux binaries")
def test_a_deploy_and_a_walk_from_free_to_pro_to_free(start, postgres_with_tls, aws):
    postgres = postgres_with_tls
    stripe = SimulatedStripe()
    stripe.put(sample_subscription(), 0)
    with psycopg.connect(postgres.superuser_url()) as connection:
        assert connection.pgconn.ssl_in_use

    with serve(stripe_api(stripe), listen(0)) as stripe_url, cloudformation() as (event, answers):
        overrides = {"DATABASE_PORT": str(postgres.port), "STRIPE_API_BASE": stripe_url}
        deployed = deployment(postgres, "entitlements", aws("secretsmanager"), overrides)
        migrate = start("migrate", deployed.environment("migrate"))
        migrate(event("Create"))
        assert [answer["Status"] for answer in answers] == ["SUCCESS"]

        deployed.store("StripeSigningSecret", SECRET)
        deployed.store("StripeApiKey", "rk_test_stored")
        functions = {name: start(name, deployed.environment(name)) for name in CORE}
        assert functions["webhook"](sample("webhook-checkout-completed"))["statusCode"] == 400

        def call(name):
            if name == "admin-migrate":  # moto cannot run the function that admin would invoke
                return migrate(sample(name))
            return functions[name.split("-")[0]](freshly_signed(name, SECRET))

        walk_the_samples(call)


@pytest.mark.skipif(platform.system() != "Linux", reason="the layer holds Linux binaries")
@pytest.mark.parametrize("logins", ["per-function", "owner"])
def test_a_deploy_on_an_existing_database_behind_pgbouncer(
    start, postgres_with_tls, aws, logins, logs
):
    postgres = postgres_with_tls
    with (
        pgbouncer(postgres, AUTHORITY) as port,
        cloudformation() as (event, answers),
        local_stack({"DATABASE_URL": "unused", "STRIPE_WEBHOOK_SECRETS": SECRET}) as local,
        psycopg.connect(postgres.superuser_url("entitlements"), autocommit=True) as superuser,
    ):
        parameters = {"DatabaseHost": "127.0.0.1", "DatabasePort": port, "EventBusName": "default"}
        parameters |= {"DatabaseName": "entitlements", "DatabaseLogins": logins} | ALL_ON
        overrides = {"STRIPE_API_BASE": local.environ["STRIPE_API_BASE"]}
        deployed = deployment(
            postgres, "entitlements", aws("secretsmanager"), overrides, parameters
        )

        def sql(query):
            cursor = superuser.execute(query)
            return cursor.description and cursor.fetchall()

        untouched = their_application(sql, deployed.login("owner")["username"])
        migrate = start("migrate", deployed.environment("migrate"))
        migrate(event("Create", HasProxy="false"))
        assert [answer["Status"] for answer in answers] == ["SUCCESS"], answers

        deployed.store("StripeSigningSecret", SECRET)
        deployed.store("StripeApiKey", "rk_test_stored")
        deployed.store("StripeBillingKey", "rk_test_writes")
        stack = Stack(local.environ)
        stack.stripe = local.stripe
        stack.functions = {name: start(name, deployed.environment(name)) for name in FUNCTIONS}
        stack.register(ORG, CUSTOMER)
        walk_every_query(stack)
        walk_the_optional_parts(stack)

        # "false" is the template's value. A blank leaves the choice to the connection.
        for prepare in ("false", "", ""):
            reader = start("read", deployed.environment("read") | {"DATABASE_PREPARE": prepare})
            assert reader({"organization_id": ORG}) == stack.read(ORG)
        migrate(event("Delete"))
        assert (answers[-1]["Reason"], untouched()) == ("The data stays.", True)


@pytest.mark.skipif(platform.system() != "Linux", reason="the layer holds Linux binaries")
def test_what_sam_local_invoke_would_run(start, folder):
    """Run the committed events and env file against `entitlements dev`, without Docker."""
    with dev(folder) as running:
        text = (ROOT / "events/env.json").read_text()
        for default, label in ((4243, "Database"), (4244, "Stripe")):
            text = text.replace(f"host.docker.internal:{default}", running.address(label))
        local = json.loads(text)["Parameters"]
        functions = {
            name: start(
                name, {k: local.get(k, v) for k, v in Resolved(ALL_ON).environment(name).items()}
            )
            for name in (*CORE, *OPTIONAL, "migrate")
        }
        walk_the_samples(lambda name: functions[name.split("-")[0]](sample(name)))
        assert functions["billing"](sample("billing-portal"))["kind"] == "portal"
        assert functions["usage"](sample("usage-consume"))["used"] == 1
        assert functions["migrate"](sample("migrate"))["applied"] == []
        request = json.loads(running.run("event", "api-catalog").stdout)
        assert functions["api"](request)["statusCode"] == 200
