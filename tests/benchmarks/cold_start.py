"""Measures a new process up to its first answer, and its peak memory."""

import os
from collections import defaultdict
from contextlib import contextmanager
from statistics import median

import boto3
from moto.server import ThreadedMotoServer

from entitlements_tools.stripe_simulator import objects
from tests.benchmarks.arena import show
from tests.benchmarks.payloads import signed, subscription, update
from tests.support.deployment import deployment, tls_proxy
from tests.support.stripe_events import SECRET, T0, updated

ROUNDS = 15
LOOKUP = {"organization_id": "org_1"}


@contextmanager
def as_deployed(arena, name):
    """Yield a way to start functions that use Secrets Manager, their own roles and TLS."""
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    aws = {key: value for key, value in os.environ.items() if key.startswith("AWS_")}
    aws["AWS_ENDPOINT_URL"] = "http://{}:{}".format(*server.get_host_and_port())
    with tls_proxy(arena.postgres, name, arena.folder) as overrides:
        overrides["STRIPE_API_BASE"] = arena.settings["STRIPE_API_BASE"]
        secrets_manager = boto3.client("secretsmanager", endpoint_url=aws["AWS_ENDPOINT_URL"])
        deployed = deployment(arena.postgres, name, secrets_manager, overrides)
        owner = deployed.login("owner")["username"]
        arena.sql(arena.postgres.superuser_url(), f"GRANT entitlements TO {owner}")
        arena.sql(arena.postgres.superuser_url(name), "GRANT ALL ON SCHEMA public TO entitlements")
        deployed.store("StripeSigningSecret", SECRET)
        deployed.store("StripeApiKey", "rk_test_benchmark")

        def start(function, **more):
            return arena.ours(function, environment=deployed.environment(function) | aws | more)

        with start("migrate") as migrate:
            migrate.ask([{"action": "migrate"}])
        yield start
    server.stop()


def cold_starts(arena):
    url = arena.database("cold", 1000)
    with as_deployed(arena, "cold") as deployed:

        def event():
            return update(arena.stripe, 1)

        contenders = {
            "webhook's bare imports": (lambda: arena.bare_imports("webhook"), dict),
            "webhook": (lambda: arena.ours("webhook", url), event),
            "webhook, with Secrets Manager and TLS": (lambda: deployed("webhook"), event),
            "read's bare imports": (lambda: arena.bare_imports("read"), dict),
            "read": (lambda: arena.ours("read", url), LOOKUP.copy),
            "read, with Secrets Manager and TLS": (lambda: deployed("read"), LOOKUP.copy),
            "sync-engine": (lambda: arena.peer("sync-engine"), event),
            "dj-stripe": (lambda: arena.peer("dj-stripe"), event),
        }
        cpu = defaultdict(list)
        for _ in range(ROUNDS):
            for name, (start, request) in contenders.items():
                with start() as contender:
                    cpu[name].append(contender.ask([request()])["cpu"] * 1000)
        changes = arena.sql(url, "SELECT count(*) FROM audit_logs WHERE action LIKE '%.updated'")
        assert changes == [(2 * ROUNDS,)]
        p50, rows = {name: median(each) for name, each in cpu.items()}, []
        for name, ms in p50.items():
            bare = p50.get(f"{name}'s bare imports")
            rows.append([name, f"{ms:.0f}", f"{ms / bare - 1:+.0%}" if bare else ""])
        show("Cold start", ["", "CPU, ms", "over bare imports"], rows)
        _memory(arena, deployed)


def _memory(arena, deployed):
    for number in range(1, 1001):
        arena.stripe.put(subscription(number, 7), T0)
    nearly_a_mebibyte = subscription(2, 3) | {"metadata": {f"k{n}": "x" * 80 for n in range(9000)}}
    work = {
        "webhook": [
            *(update(None, number) for number in range(3, 503)),
            signed(objects.checkout_event(subscription(2, 7), T0 + 1)),
            signed(updated(nearly_a_mebibyte, T0 + 2)),
        ],
        "read": [{"organization_ids": [f"org_{n}" for n in range(1, 1001)]}] * 50,
        "register": [
            {"organization_id": f"new_{n}", "stripe_customer_id": f"cus_new{n}"} for n in range(500)
        ],
        "admin": [{"action": action} for action in ("reconcile", "sweep", "doctor", "replay")],
    }
    rows = []
    for function, requests in work.items():
        with deployed(function, EVENT_BUS_NAME="default") as contender:
            for request in requests:
                assert contender.ask([request])["answer"].get("statusCode", 200) == 200
            rows.append([function, f"{contender.peak_megabytes():.0f}"])
    show("Peak memory, with Secrets Manager, TLS and change events", ["", "MB"], rows)
