"""A stack in a schema of a database that belongs to someone else."""

import psycopg
import pytest
from psycopg.errors import InsufficientPrivilege

from entitlements.operations.migrate import migrate, provision_roles
from entitlements.runtime import Runtime
from tests.support.deployment import deployment
from tests.support.relay import relay_to
from tests.support.stripe_events import ORG, outcomes, row, sub, updated
from tests.support.walk import their_application, walk_every_query

EXISTING = {"DatabaseHost": "127.0.0.1", "SqlReader": "true"}
ONE_LOGIN = {"DatabaseHost": "127.0.0.1", "DatabaseLogins": "owner"}


@pytest.fixture
def parameters():
    return EXISTING


@pytest.fixture
def untouched(sql, deployed):
    return their_application(sql, deployed.login("owner")["username"])


@pytest.fixture
def connect_as(deployed, database_url):
    def connect(purpose):
        login = deployed.login(purpose)
        user = login["username"].partition(".")[0]
        return psycopg.connect(database_url, user=user, password=login["password"], autocommit=True)

    return connect


def roles(sql):
    return {each["rolname"] for each in sql("SELECT rolname FROM pg_roles")}


@pytest.mark.parametrize("parameters", [EXISTING, ONE_LOGIN], ids=["per-function", "one-login"])
def test_everything_works_beside_clashing_tables_and_touches_nothing_else(untouched, stack, sql):
    for name in ("webhook", "register", "admin"):
        stack.environments[name]["EVENT_BUS_NAME"] = "default"
    walk_every_query(stack)
    assert untouched()
    assert sql("SELECT FROM entitlements.audit_logs")


def test_default_privileges_give_nobody_a_right_on_what_we_make(untouched, stack, sql):
    query = """
        SELECT relname FROM pg_class WHERE relnamespace = 'entitlements'::regnamespace
          AND relkind <> 'i' AND has_table_privilege('anon', oid, 'SELECT, INSERT, UPDATE, DELETE')
        UNION SELECT proname FROM pg_proc WHERE pronamespace = 'entitlements'::regnamespace
          AND has_function_privilege('anon', oid, 'EXECUTE')
        UNION SELECT 'schema' WHERE has_schema_privilege('anon', 'entitlements', 'USAGE, CREATE')
    """
    assert sql(query) == []
    sql("GRANT DELETE ON entitlements.audit_logs TO anon")
    (finding,) = (each for each in stack.admin("doctor")["findings"] if each["check"] == "rights")
    assert (finding["status"], "anon" in finding["message"]) == ("warning", True)


def test_a_right_that_the_team_gives_later_is_kept(untouched, stack, sql, migrator):
    sql("GRANT SELECT ON entitlements.plan_entitlements TO anon")
    migrator({"action": "migrate"})
    query = "SELECT has_table_privilege('anon', 'entitlements.plan_entitlements', 'SELECT') AS has"
    assert sql(query) == [{"has": True}]


def test_two_stacks_share_a_database_but_not_a_schema(
    stack, deployed, postgres, database, aws, ask, monkeypatch, sql
):
    stack.deliver(updated(sub()))
    ours = roles(sql)

    def deploy_another(name, schema):
        parameters = EXISTING | {"DatabaseSchema": schema}
        other = deployment(
            postgres, database, aws("secretsmanager"), deployed.overrides, parameters, name
        )
        sql(f"GRANT {deployed.login('owner')['username']} TO {other.login('owner')['username']}")
        for variable, value in other.environment("migrate").items():
            monkeypatch.setenv(variable, value)
        return other, ask("Create")

    _, (status, reason) = deploy_another("mistaken", "entitlements")
    assert (status, "in use by the stack 1/us-east-1/tested" in reason) == ("FAILED", True)
    ask("Delete")
    assert ours <= roles(sql)

    other, (status, _) = deploy_another("staging", "staging")
    assert (status, sql("SELECT FROM staging.organizations")) == ("SUCCESS", [])
    query = "SELECT has_schema_privilege(%s, 'entitlements', 'USAGE') AS has"
    assert sql(query, other.login("admin")["username"]) == [{"has": False}]
    stack.stop()
    assert row(stack, "plan") == "pro"


def test_deleting_the_stack_drops_its_roles_and_keeps_its_data(deployed, ask, sql):
    before = roles(sql)
    ask("Create")
    assert len(roles(sql) - before) == 5
    assert (ask("Delete"), roles(sql)) == (("SUCCESS", "The data stays."), before)
    assert (len(sql("TABLE entitlements.plans")), sql("TABLE entitlements.owning_stack")) == (3, [])


def test_an_owner_that_may_not_create_roles_or_a_schema_is_told_what_to_do(
    deployed, ask, sql, database
):
    owner = deployed.login("owner")["username"]
    sql(f"REVOKE CREATE ON DATABASE {database} FROM {owner}; ALTER ROLE {owner} NOCREATEROLE")
    assert "Creating the schema entitlements failed" in ask("Create")[1]
    sql(f"CREATE SCHEMA entitlements AUTHORIZATION {owner}")
    assert "DatabaseLogins=owner" in ask("Create")[1]


def test_the_sql_login_reads_the_public_tables_only_and_can_be_switched_off(
    stack, connect_as, migrator, monkeypatch, sql, deployed
):
    with connect_as("sql") as reader:
        assert reader.execute("SELECT organization_id FROM plan_entitlements").fetchone() == (ORG,)
        reader.execute("SELECT FROM organizations, audit_logs")
        for statement in ("TABLE failed_events", "TABLE grants", "DELETE FROM organizations"):
            with pytest.raises(InsufficientPrivilege):
                reader.execute(statement)
    monkeypatch.setenv("SQL_LOGIN_ARN", "")
    migrator({"action": "migrate"})
    assert deployed.login("sql")["username"] not in roles(sql)


@pytest.mark.parametrize("parameters", [EXISTING | {"DatabaseUserSuffix": ".project"}])
def test_supabases_suffix_is_in_the_login_but_not_in_the_role(deployed, migrator, connect_as):
    migrator({"action": "migrate"})
    assert deployed.login("read")["username"].endswith("_read.project")
    with connect_as("read") as reader:
        reader.execute("TABLE entitlements.entitlement_answers")


@pytest.mark.parametrize("is_neon", [False, True])
def test_only_neon_is_given_passwords_that_are_not_hashed(
    migrator, connect_as, sql, database_url, deployed, monkeypatch, is_neon
):
    sql("CREATE ROLE neon_superuser" if is_neon else "SELECT")
    try:
        with relay_to(database_url) as relay:
            monkeypatch.setenv("DATABASE_URL", relay.url)
            runtime = Runtime()
            migrate(runtime)
            provision_roles(runtime)
    finally:
        sql("DROP ROLE IF EXISTS neon_superuser")
    assert (b"100% read" in b"".join(relay.sent)) == is_neon
    connect_as("read").close()


@pytest.mark.parametrize("parameters", [{"Size": "small", "SqlReader": "true"}])
def test_the_small_profile_keeps_within_the_instances_connections(stack, deployed, sql, connect_as):
    names = [deployed.login(each)["username"] for each in (*stack.functions, "sql")]
    limits = [
        e["n"]
        for e in sql("SELECT rolconnlimit AS n FROM pg_roles WHERE rolname = ANY (%s)", names)
    ]
    assert (len(limits), min(limits) >= 3, sum(limits) <= 64) == (5, True, True)
    with connect_as("read") as reader:
        assert reader.execute("SHOW idle_session_timeout").fetchone() == ("2min",)
    assert outcomes(stack, updated(sub())) == ["applied"]


def test_a_schema_or_database_that_our_roles_cannot_enter_fails_the_deploy(
    deployed, ask, sql, database, connect_as
):
    owner = deployed.login("owner")["username"]
    sql(f"CREATE SCHEMA entitlements; GRANT ALL ON SCHEMA entitlements TO {owner}")
    assert "ALTER SCHEMA entitlements OWNER TO" in ask("Create")[1]
    sql(
        f"ALTER SCHEMA entitlements OWNER TO {owner}; REVOKE ALL ON DATABASE {database} FROM PUBLIC"
    )
    sql(f"GRANT CONNECT ON DATABASE {database} TO {owner}")
    assert "WITH GRANT OPTION" in ask("Create")[1]
    sql(f"GRANT CONNECT ON DATABASE {database} TO {owner} WITH GRANT OPTION")
    assert ask("Create")[0] == "SUCCESS"
    connect_as("read").close()


def test_the_teams_own_view_and_grants_do_not_get_in_the_way(deployed, ask, sql):
    ask("Create")
    reader, webhook = (deployed.login(each)["username"] for each in ("read", "webhook"))
    sql("CREATE VIEW entitlements.report AS SELECT; CREATE TABLE public.theirs ()")
    sql(f"GRANT SELECT ON public.theirs TO {reader}")
    sql("UPDATE entitlements.managed_roles SET reset_for = '0001'")
    assert [ask("Update", 2, 1)[0], ask("Delete")[1]] == ["SUCCESS", "The data stays."]
    left = sql(
        "SELECT rolname, rolcanlogin FROM pg_roles WHERE rolname IN (%s, %s)", reader, webhook
    )
    assert left == [{"rolname": reader, "rolcanlogin": False}]


def test_the_databases_date_style_does_not_matter(migrator, sql, database, request):
    sql(f"ALTER DATABASE {database} SET DateStyle = 'SQL, DMY'")
    stack = request.getfixturevalue("stack")
    for name in ("webhook", "register", "admin"):
        stack.environments[name]["EVENT_BUS_NAME"] = "default"
    walk_every_query(stack)
