"""Start the local stack that `entitlements dev` keeps running, with its HTTP server and jobs."""

import os
import secrets
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import NamedTuple, get_args

from entitlements.core.requests import Scope
from entitlements.errors import EntitlementsError
from entitlements.handlers import event_types
from entitlements_tools.dev_server.catalog_watch import CatalogWatch
from entitlements_tools.dev_server.routes import dev_app
from entitlements_tools.errors import ToolError, WrongCommandLine
from entitlements_tools.local_stack import gateway
from entitlements_tools.local_stack.logs import NO_METRICS
from entitlements_tools.local_stack.postgres import embedded_postgres
from entitlements_tools.local_stack.samples import sample_subscription
from entitlements_tools.local_stack.stack import Stack, local_stack
from entitlements_tools.loopback import listen, serve
from entitlements_tools.scenarios.director import Director, Trigger
from entitlements_tools.state_folder import PORT_FILE, STATE_FOLDER, state_lock

USERS_SETTINGS = (
    "DATABASE_URL",
    "DATABASE_SCHEMA",
    "DATABASE_PREPARE",
    "STRIPE_WEBHOOK_SECRETS",
    "STRIPE_API_KEY",
    "STRIPE_BILLING_KEY",
    "STRIPE_API_BASE",
    "STRIPE_LIVEMODE",
    "UNKNOWN_CUSTOMERS",
)
SIMULATOR_FILE, POSTGRES_FOLDER = STATE_FOLDER / "simulator.json", STATE_FOLDER / "postgres"
KEY_FILE = STATE_FOLDER / "api-key"
SWEEP_EVERY_SECONDS = 60
POLL_CATALOG_SECONDS = 0.25

_ANOTHER_APPLICATIONS_TABLES = """
SELECT relname FROM pg_class c
WHERE relnamespace = to_regnamespace('{schema}') AND relkind IN ('r', 'p')
  AND to_regclass('{schema}.entitlement_answers') IS NULL
  AND NOT EXISTS (SELECT FROM pg_depend WHERE objid = c.oid AND deptype = 'e')
ORDER BY relname LIMIT 3
"""


class DevStack(NamedTuple):
    url: str
    stack: Stack
    given: frozenset[str]  # the names of the settings that the user gave
    api_key: str


class _ApiKey(NamedTuple):
    name: str
    secret: str

    @classmethod
    def create(cls, stack: Stack) -> "_ApiKey":
        name = f"local-{secrets.token_hex(4)}"
        return cls(name, stack.admin("create_key", name=name, scopes=list(get_args(Scope)))["key"])

    @classmethod
    def load(cls) -> "_ApiKey | None":
        if not KEY_FILE.exists():
            return None
        name, _, secret = KEY_FILE.read_text().partition(" ")
        return cls(name, secret)

    def save(self) -> None:
        KEY_FILE.touch(0o600)
        KEY_FILE.write_text(f"{self.name} {self.secret}")


@contextmanager
def dev_stack(
    port: int, tell: Callable[[str], None] = print, *, reset: bool = False
) -> Iterator[DevStack]:
    """Run the stack, with its HTTP server on `port`.

    Postgres and the simulator take the next two ports if those are free.
    """
    settings = {name: os.environ[name] for name in USERS_SETTINGS if os.getenv(name, "").strip()}
    given = frozenset(settings)
    if "STRIPE_BILLING_KEY" in given and "STRIPE_API_KEY" not in given:
        raise ToolError("STRIPE_BILLING_KEY needs STRIPE_API_KEY too. Unset it for the simulator.")
    with ExitStack() as cleanup:
        listener = cleanup.enter_context(listen(port))
        postgres_port, simulator_port = (port + 1, port + 2) if port else (0, 0)
        port = listener.getsockname()[1]
        cleanup.enter_context(_state_folder_lock())
        if reset:
            _drop_local_data(given)
        if "DATABASE_URL" not in given:
            postgres = embedded_postgres(POSTGRES_FOLDER, preferred_port=postgres_port)
            settings["DATABASE_URL"] = cleanup.enter_context(postgres).url()
        stack = cleanup.enter_context(local_stack(settings | NO_METRICS, simulator_port))
        stack.database_is_embedded = "DATABASE_URL" not in given
        _refuse_another_applications_schema(stack)
        catalog = CatalogWatch(stack, tell)
        catalog.deploy()

        director = Director(stack)
        _set_up_simulator(stack, f"http://127.0.0.1:{port}{gateway.PATH}")
        _seed(stack, director)

        url = cleanup.enter_context(serve(dev_app(stack, director), listener))
        cleanup.enter_context(_repeating(SWEEP_EVERY_SECONDS, lambda: stack.admin("sweep")))
        cleanup.enter_context(_repeating(POLL_CATALOG_SECONDS, catalog.poll))
        PORT_FILE.write_text(str(port))
        cleanup.callback(PORT_FILE.unlink, missing_ok=True)
        yield DevStack(url, stack, given, cleanup.enter_context(local_key(stack)))


def _state_folder_lock() -> AbstractContextManager[None]:
    if_held = "`entitlements dev` is already running in this folder."
    return state_lock("lock", to="keep data", if_held=if_held)


def _drop_local_data(given: frozenset[str]) -> None:
    if "DATABASE_URL" in given:
        raise WrongCommandLine("--reset is for the embedded database. Unset DATABASE_URL.")
    shutil.rmtree(POSTGRES_FOLDER.resolve(), ignore_errors=True)  # for root, it can be a symlink
    SIMULATOR_FILE.unlink(missing_ok=True)


def _refuse_another_applications_schema(stack: Stack) -> None:
    if tables := [row["relname"] for row in stack.query(_ANOTHER_APPLICATIONS_TABLES)]:
        raise ToolError(
            f"DATABASE_URL leads to another application's tables ({', '.join(tables)}), so nothing "
            "was written. Unset it to use the embedded database, or set DATABASE_SCHEMA to a "
            "schema for this service alone, such as `entitlements`."
        )


def _set_up_simulator(stack: Stack, webhook_url: str) -> None:
    stripe, sample = stack.stripe, sample_subscription()
    stripe.load(SIMULATOR_FILE)
    stripe.on_change = lambda: stripe.save(SIMULATOR_FILE)
    stripe.refuses_real_customers = not stack.database_is_embedded
    # If it were listed, a reconcile would store it as of now, and the sample events in events/
    # would then be stale.
    stripe.unlisted[sample["id"]] = sample
    stripe.webhook_endpoints = [
        {
            "id": "we_simulator",
            "url": webhook_url,
            "status": "enabled",
            "livemode": False,
            "enabled_events": event_types(has_one_time=True),
        }
    ]


def _seed(stack: Stack, director: Director) -> None:
    """Add the sample organizations, unless the database has any."""
    if stack.query("SELECT id FROM {schema}.organizations LIMIT 1"):
        return
    for organization_id in ("acme", "globex", "initech"):
        stack.register(organization_id)
    for_sale = stack.plans_for_sale()
    if stack.stripe_is_simulated and for_sale and not stack.runtime().settings.livemode:
        director.play(Trigger(scenario="checkout", organization_id="globex", plan=for_sale[0]))
        director.play(Trigger(scenario="checkout", organization_id="initech", plan=for_sale[-1]))
        director.play(Trigger(scenario="payment-fails", organization_id="initech"))


@contextmanager
def _repeating(seconds: float, work: Callable[[], object]) -> Iterator[None]:
    stopped = threading.Event()

    def work_until_stopped() -> None:
        while not stopped.wait(seconds):
            with suppress(EntitlementsError):  # the function has logged it
                work()

    threading.Thread(target=work_until_stopped, daemon=True).start()
    try:
        yield
    finally:
        stopped.set()


@contextmanager
def local_key(stack: Stack) -> Iterator[str]:
    """Yield an API key with every scope.

    With the embedded database, the key is saved and reused at the next start. In any other database
    it is revoked when the stack stops.
    """
    if stack.database_is_embedded:
        key = _ApiKey.load()
        if not key or key.name not in (each["name"] for each in stack.admin("keys")["keys"]):
            key = _ApiKey.create(stack)
            key.save()
        yield key.secret
        return
    key = _ApiKey.create(stack)
    try:
        yield key.secret
    finally:
        with suppress(EntitlementsError):  # the function has logged it
            stack.admin("revoke_key", name=key.name)


def saved_key() -> str:
    if (key := _ApiKey.load()) is None:
        raise ToolError("There is no local API key in this folder. Start `entitlements dev` here.")
    return key.secret
