"""The functions, wired to a database and a Stripe simulator."""

import json
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from entitlements.core.catalog import Catalog
from entitlements.runtime import Runtime
from entitlements.secrets import SAMPLE_SIGNING_SECRET
from entitlements.settings import Settings
from entitlements.storage.connection import Row
from entitlements.storage.database import Database
from entitlements.usage import upkeep
from entitlements_tools.local_stack.functions import LocalFunction
from entitlements_tools.local_stack.gateway import Reply, gateway_event, sign
from entitlements_tools.local_stack.logs import NO_METRICS, logs_to
from entitlements_tools.local_stack.postgres import THROWAWAY, embedded_postgres
from entitlements_tools.loopback import free_port, lazily, listen, serve
from entitlements_tools.stripe_simulator.account import BILLING_KEY, READ_ONLY_KEY, SimulatedStripe
from entitlements_tools.stripe_simulator.api import stripe_api
from entitlements_tools.stripe_simulator.objects import Json

FUNCTIONS = ("webhook", "read", "register", "admin", "billing", "usage", "api")


class Stack:
    def __init__(self, environ: dict[str, str]) -> None:
        self.environ = environ
        self.stripe = SimulatedStripe()
        self.database_is_embedded = True
        self.catalog_name = "catalog.toml"
        self.catalog_problem: str | None = None  # why the catalog's last edit was refused
        self._db = Database(
            lambda fresh: environ["DATABASE_URL"], schema=Settings(environ).database_schema
        )
        self._db_lock = threading.Lock()
        self.frozen_at: float | None = None  # the time as the functions see it, if it is set
        self.functions = {name: LocalFunction(name, environ, self.now) for name in FUNCTIONS}

    def now(self) -> float:
        return self.frozen_at or time.time()

    def runtime(self) -> Runtime:
        """Return a new Runtime with the same settings and clock as the functions have."""
        runtime = Runtime()
        runtime.settings, runtime.clock = Settings(self.environ), self.now
        return runtime

    @property
    def stripe_is_simulated(self) -> bool:
        return self.environ["STRIPE_API_KEY"] == READ_ONLY_KEY

    @property
    def catalog(self) -> Catalog:
        return self.runtime().catalog

    def plans_for_sale(self) -> list[str]:
        return [name for name, plan in self.catalog.plans.items() if plan.is_for_sale]

    def addons_for_sale(self) -> list[str]:
        return [name for name, addon in self.catalog.addons.items() if addon.is_for_sale]

    def query(self, query: str, **params: Any) -> list[Row]:
        with self._db_lock:
            return self._db.rows(query, **params)

    def over_a_limit(self, organization_ids: list[str]) -> list[str]:
        runtime = self.runtime()
        runtime.db = self._db
        with self._db_lock:
            reports = upkeep.reports(runtime, organization_ids)
        return [id for id, report in reports.items() if upkeep.over_limit(report)]

    def deliver(self, event: Json, secret: str | None = None) -> Reply:
        body = json.dumps(event)
        secret = secret or self.runtime().secrets.signing_secrets(False)[0]
        return self.post(body, sign(body, secret))

    def post(self, body: str | bytes, signature: str | None) -> Reply:
        return Reply.of(self.functions["webhook"](gateway_event(body, signature)))

    def read(self, organization_id: str) -> Any:
        return self.functions["read"]({"organization_id": organization_id})

    def register(self, organization_id: str, customer_id: str | None = None, **more: Any) -> Any:
        request = {"organization_id": organization_id, "stripe_customer_id": customer_id}
        return self.functions["register"](request | more)

    def admin(self, action: str, **arguments: Any) -> Any:
        return self.functions["admin"]({"action": action, **arguments})

    def billing(self, action: str, organization_id: str, **arguments: Any) -> Any:
        request = {"action": action, "organization_id": organization_id}
        return self.functions["billing"](request | arguments)

    def usage(self, action: str, organization_id: str, **arguments: Any) -> Any:
        request = {"action": action, "organization_id": organization_id}
        return self.functions["usage"](request | arguments)

    def stop(self) -> None:
        for function in self.functions.values():
            function.stop()
        with self._db_lock:
            self._db.close()


@contextmanager
def local_stack(settings: Mapping[str, str], simulator_port: int = 0) -> Iterator[Stack]:
    """Run the functions with these settings, which must include DATABASE_URL.

    The simulator is started too, unless they include STRIPE_API_KEY.
    """
    environ = {
        "STRIPE_WEBHOOK_SECRETS": SAMPLE_SIGNING_SECRET,
        "STRIPE_LIVEMODE": str("_live_" in settings.get("STRIPE_API_KEY", "")).lower(),
        **settings,
    }
    stack = Stack(environ)
    with ExitStack() as cleanup:
        if "STRIPE_API_KEY" not in settings:
            listener = listen(free_port(simulator_port) if simulator_port else 0)
            base = cleanup.enter_context(serve(lazily(lambda: stripe_api(stack.stripe)), listener))
            environ |= {"STRIPE_API_KEY": READ_ONLY_KEY, "STRIPE_API_BASE": base}
            environ["STRIPE_BILLING_KEY"] = BILLING_KEY
            stack.stripe.courier.deliver = stack.deliver
        cleanup.callback(stack.stop)
        cleanup.callback(stack.stripe.courier.release_all)
        yield stack


@contextmanager
def with_catalog(stack: Stack, text: str) -> Iterator[Stack]:
    """Yield a second stack with another catalog, on the same database and simulator."""
    with tempfile.TemporaryDirectory() as folder:
        catalog = Path(folder, "catalog.toml")
        catalog.write_text(text)
        other = Stack(stack.environ | {"CATALOG_PATH": str(catalog)})
        other.stripe = stack.stripe
        try:
            yield other
        finally:
            other.stop()


@contextmanager
def throwaway_stack() -> Iterator[Stack]:
    """Yield a migrated stack that ignores the user's settings, and delete its data afterwards."""
    with (
        logs_to(lambda line: None),
        embedded_postgres(settings=THROWAWAY) as postgres,
        local_stack({"DATABASE_URL": postgres.url(), **NO_METRICS}) as stack,
    ):
        stack.admin("migrate")
        yield stack
