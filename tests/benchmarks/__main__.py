"""`make bench`. docs/performance.md has the method and the figures."""

import logging
import os
import sys
import tempfile
from pathlib import Path

from entitlements_tools.local_stack.logs import logs_to
from entitlements_tools.local_stack.postgres import embedded_postgres
from entitlements_tools.loopback import listen, serve
from entitlements_tools.stripe_simulator.account import SimulatedStripe
from tests.benchmarks import bursts, cold_start, credits, jobs, latency, scale, usage
from tests.benchmarks.arena import Arena
from tests.benchmarks.payloads import stripe_for_peers
from tests.support.offline import FAKE_AWS

PARTS = {
    "webhooks": latency.webhooks,
    "reads": latency.reads,
    "usage": usage.usage,
    "credits": credits.credits,
    "nightly": credits.nightly,
    "sets": usage.large_sets,
    "bursts": bursts.bursts,
    "cold": cold_start.cold_starts,
    "sizes": scale.organizations,
    "writers": scale.writers,
    "backfill": scale.backfill,
    "sweep": jobs.idle_sweeps,
    "reconcile": jobs.reconcile_beside_the_first_release,
    "census": jobs.census,
    "upgrade": jobs.upgrade,
    "import": scale.imports,
    "client": latency.cached_gate,
}


def main(names):
    if unknown := set(names) - PARTS.keys():
        sys.exit(f"There is no part {unknown.pop()}. Choose from: {' '.join(PARTS)}")
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ |= FAKE_AWS
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    stripe = SimulatedStripe()
    with (
        tempfile.TemporaryDirectory() as folder,
        logs_to(lambda line: None),  # discard the set-up's logs; the contenders log to files
        embedded_postgres(settings={"fsync": "on", "shared_buffers": "1GB"}) as postgres,
        serve(stripe_for_peers(stripe), listen(0)) as stripe_url,
    ):
        arena = Arena(Path(folder), postgres, stripe, stripe_url)
        for name in names or PARTS:
            PARTS[name](arena)


main(sys.argv[1:])
