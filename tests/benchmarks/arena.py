"""One Postgres, and the contenders as processes of their own that time themselves."""

import json
import os
import re
import subprocess
from collections import defaultdict
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import median

import psutil
import psycopg

from entitlements_tools.local_stack.logs import NO_METRICS
from entitlements_tools.local_stack.stack import Stack
from tests.benchmarks.payloads import subscription
from tests.support.builds import UV, buildable_copy, python, run, sam_build
from tests.support.released import check_out
from tests.support.stripe_events import SECRET, updated

CONTENDERS = Path(__file__).with_name("contenders")
PEERS = {"npm": ["@supabase/stripe-sync-engine@0.48.5", "stripe@23"], "pip": ["dj-stripe==2.11.0"]}
BLOCK = 25
_CHECKPOINTER = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'checkpointer'"

# Organization 1 is made by the real functions. The others are copies of its rows.
MULTIPLY = """
ALTER TABLE organizations DISABLE TRIGGER follow_organization;
CREATE TEMP TABLE numbers AS SELECT generate_series(2, {count}) AS n;
INSERT INTO organizations SELECT 'org_' || n, 'cus_' || n FROM numbers;
INSERT INTO plan_entitlements SELECT 'org_' || n, plan, status, 'sub_' || n, current_period_end,
    false, NULL, seats, last_event_at FROM numbers, plan_entitlements;
INSERT INTO subscriptions SELECT 'sub_' || n, 'cus_' || n, stripe_status, created_at, plan,
    price_id, lookup_key, last_event_at, replace(sightings::text, '_1"', '_' || n || '"')::jsonb
    FROM numbers, subscriptions;
INSERT INTO audit_logs (organization_id, action, subject_type, subject_id, payload)
    SELECT 'org_' || n, action, subject_type, 'sub_' || n, payload FROM numbers, audit_logs;
INSERT INTO processed_events SELECT 'evt_' || md5(n::text) FROM numbers;
INSERT INTO grants SELECT 'org_' || n, 'team', NULL, 'pilot', 'sales'
    FROM numbers WHERE n % 100 = 0;
ALTER TABLE organizations ENABLE TRIGGER follow_organization;
CREATE TABLE floor (LIKE plan_entitlements INCLUDING INDEXES);
INSERT INTO floor SELECT * FROM plan_entitlements LIMIT 1000;
"""


class Contender:
    def __init__(self, command, environment, log):
        ours, theirs = os.pipe()
        self._log = log
        with log.open("a") as sink:
            self._process = subprocess.Popen(
                list(map(str, command)),
                env=environment | {"RESULTS_FD": str(theirs), "PYTHONUNBUFFERED": "1"},
                stdin=subprocess.PIPE,
                stdout=sink,
                stderr=sink,
                pass_fds=[theirs],
            )
        os.close(theirs)
        self._results = os.fdopen(ours)

    def ask(self, requests):
        self._process.stdin.write(json.dumps(requests).encode() + b"\n")
        self._process.stdin.flush()
        line = self._results.readline()
        assert line, self._log.read_text()[-3000:]
        return json.loads(line)

    def peak_megabytes(self):
        status = Path(f"/proc/{self._process.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) / 1024

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._process.stdin.close()
        self._process.wait()
        self._results.close()


class Arena:
    def __init__(self, folder, postgres, stripe, stripe_url):
        self.folder, self.postgres, self.stripe = folder, postgres, stripe
        self.settings = {
            "STRIPE_WEBHOOK_SECRETS": SECRET,
            "STRIPE_API_KEY": "sk_test_" + "0" * 24,
            "STRIPE_API_BASE": stripe_url,
            "STRIPE_LIVEMODE": "false",
        }
        self._python = python("3.13")
        self._build = sam_build(buildable_copy(folder / "checkout"))
        self._layer = self._build / "SharedLayer/python"
        self._peer_databases = {}

    @contextmanager
    def apart(self):
        """Pin Postgres to one core and the contenders to another, as if on two machines.

        Otherwise, a contender that happens to share its backend's core reads twice as fast.
        """
        cores = os.sched_getaffinity(0)
        ((backend,),) = self.sql(self.postgres.superuser_url(), _CHECKPOINTER)
        server = psutil.Process(backend).parent()

        def place(ours, theirs):
            os.sched_setaffinity(0, ours)
            for process in (server, *server.children()):
                with suppress(ProcessLookupError):
                    os.sched_setaffinity(process.pid, theirs)

        place({min(cores)}, {max(cores)})
        try:
            yield
        finally:
            place(cores, cores)

    def empty_database(self, name):
        self.sql(self.postgres.superuser_url(), f"CREATE DATABASE {name} OWNER entitlements")
        return self.postgres.url(name)

    def database(self, name, organizations):
        url = self.empty_database(name)
        stack = Stack(self.settings | NO_METRICS | {"DATABASE_URL": url})
        stack.admin("migrate")
        stack.register("org_1", "cus_1")
        assert stack.deliver(updated(subscription(1, 1))).outcome == "applied"
        stack.stop()
        self.sql(url, MULTIPLY.format(count=organizations))
        self.sql(self.postgres.superuser_url(name), "VACUUM ANALYZE")
        self.sql(self.postgres.superuser_url(name), "CHECKPOINT")
        return url

    def sql(self, url, query, *params):
        with psycopg.connect(url, autocommit=True) as connection:
            cursor = connection.execute(query, params or None)
            return cursor.fetchall() if cursor.description else None

    def ours(self, function, url=None, environment=None):
        folder = self._build / f"{function.title()}Function"
        environment = environment or self.settings | {"DATABASE_URL": url}
        return self._script("ours", f"{folder}:{self._layer}", environment)

    def released(self, commit, function, url=None, environment=None):
        """Start a function from that release's code, with today's libraries."""
        tree = self.folder / commit
        if not tree.exists():
            check_out(commit, tree)
            run(self._python, "-m", "compileall", "-q", tree / "layers")
        path = f"{tree}/functions/{function}:{tree}/layers/shared:{self._layer}"
        return self._script("ours", path, environment or self.settings | {"DATABASE_URL": url})

    def floor(self, url, *, tuned=False):
        return self._script("floor", self._layer, {"DATABASE_URL": url, "TUNED": "1" * tuned})

    def bare_imports(self, function):
        return self._script("bare_imports", self._layer, {"FUNCTION": function})

    def peer(self, name, url=None):
        return self._start_peer(name, url or self.peer_database(name))

    def peer_database(self, name):
        """The peer is installed from its registry, and migrated, when it is first asked for."""
        if name not in self._peer_databases:
            self._install(name)
            self.empty_database(database := name.replace("-", "_"))
            # Connect as the superuser, because sync-engine's migrations need that.
            self._peer_databases[name] = self.postgres.superuser_url(database)
            with self._start_peer(name, self._peer_databases[name], SET_UP="1") as peer:
                peer.ask([])
        return self._peer_databases[name]

    def _install(self, name):
        target = self.folder / name
        if name == "sync-engine":
            run("npm", "install", "--ignore-scripts", "--prefix", target, *PEERS["npm"])
        else:
            options = ("--python", self._python, "--compile-bytecode", "--target", target)
            run(UV, "pip", "install", *options, *PEERS["pip"], "psycopg[binary]")

    def _start_peer(self, name, url, **more):
        environment = self.settings | {"DATABASE_URL": url, **more}
        if name == "dj-stripe":
            return self._script("django_app", self.folder / name, environment)
        environment |= {
            "NODE_PATH": str(self.folder / name / "node_modules"),
            "PATH": os.environ["PATH"],
        }
        return Contender(
            ["node", CONTENDERS / "sync_engine.cjs"], environment, self.folder / "node.log"
        )

    def _script(self, name, path, environment):
        command = [self._python, "-S", "-B", CONTENDERS / f"{name}.py"]
        environment = environment | {"PYTHONPATH": str(path)}
        return Contender(command, environment, self.folder / f"{name}.log")


def take_turns(turns, rounds, warm_up=4):
    """Time the contenders in turns, and return each median in ms.

    `turns` has a contender and a function that makes requests, by name.
    """
    seconds = defaultdict(list)
    for number in range(warm_up + rounds):
        for name, (contender, request) in turns.items():
            measured = contender.ask([request() for _ in range(BLOCK)])
            if number >= warm_up:
                seconds[name] += measured["seconds"]
    return {name: median(each) * 1000 for name, each in seconds.items()}


def show(title, columns, rows):
    print(f"\n## {title}\n")
    for row in (columns, ["---"] * len(columns), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
