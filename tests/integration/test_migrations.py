import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from psycopg import errors

from entitlements.errors import ConfigurationError, DatabaseError, MigrationError
from entitlements.storage.migrations import SCHEMA, migrate
from tests.support.stripe_events import ORG, SMALL_CATALOG, WITH_GOLD, row, sub, updated

NAMES = sorted(path.name for path in SCHEMA.glob("*.sql"))


@pytest.fixture
def empty(make_stack, postgres, new_database):
    return make_stack(DATABASE_URL=postgres.url(new_database("template0")))


@pytest.fixture
def schema(tmp_path):
    return shutil.copytree(SCHEMA, tmp_path / "schema")


@pytest.fixture
def run(stack, schema):
    with closing(stack.runtime().db) as db:
        yield lambda: migrate(db, stack.catalog, schema)["applied"]


def test_concurrent_runs_apply_each_migration_once(empty):
    with ThreadPoolExecutor() as pool:
        answers = list(pool.map(empty.admin, ["migrate"] * 4))
    assert sorted(answer["applied"] for answer in answers) == [[], [], [], NAMES]
    assert empty.register(ORG)["plan"] == "free"


def test_an_unmigrated_database_says_what_to_do(empty):
    with pytest.raises(DatabaseError, match="migrate"):
        empty.read(ORG)


def test_an_edited_migration_is_noticed_but_line_ends_are_no_edit(run, schema):
    first = schema / NAMES[0]
    first.write_bytes(first.read_bytes().replace(b"\n", b"\r\n"))
    assert run() == []
    first.write_text(first.read_text() + "-- one more word")
    with pytest.raises(MigrationError, match=f"{NAMES[0]} was edited"):
        run()


def test_a_failure_undoes_the_whole_run(run, schema, sql):
    (schema / "0098_good.sql").write_text("CREATE TABLE extra (share text DEFAULT '100%')")
    (schema / "0099_bad.sql").write_text("SELECT nonsense")
    with pytest.raises(MigrationError, match=r"0099_bad.sql failed.*nonsense"):
        run()
    assert sql("SELECT to_regclass('extra') AS found") == [{"found": None}]


def test_older_code_runs_on_a_newer_schema(stack, run, schema):
    (schema / "0099_newer.sql").write_text("CREATE TABLE extra ()")
    assert run() == ["0099_newer.sql"]
    assert stack.admin("migrate")["applied"] == []


def test_plans_follow_the_catalog_but_one_in_use_stays(stack, use_catalog):
    assert use_catalog(WITH_GOLD)["plans_added"] == ["gold"]
    assert use_catalog(SMALL_CATALOG)["plans_removed"] == ["gold"]
    stack.deliver(updated(sub()))
    with pytest.raises(MigrationError, match="'pro' is gone from the catalog but still in use"):
        use_catalog("[plans.free]")


@pytest.mark.parametrize("change", ["plan = 'platinum'", "status = 'unpaid'", "seats = -1"])
def test_the_database_refuses_a_row_that_cannot_be(stack, sql, change):
    with pytest.raises(errors.IntegrityError):
        sql(f"UPDATE plan_entitlements SET {change}")


def test_an_organization_made_in_sql_gets_its_row_and_takes_it_along(stack, sql):
    sql("INSERT INTO organizations (id) VALUES ('plain')")
    assert row(stack, "plan", "status", org="plain") == ("free", "active")
    sql("DELETE FROM organizations")
    assert sql("SELECT * FROM plan_entitlements") == []


@pytest.mark.parametrize("table", ["organizations (id int)", "schema_migrations (version int)"])
def test_another_applications_table_is_refused_and_a_schema_of_our_own_works(
    empty, make_stack, table
):
    empty.query(f"CREATE TABLE {table}")
    with pytest.raises(MigrationError, match="Set DATABASE_SCHEMA"):
        empty.admin("migrate")
    beside = make_stack(DATABASE_URL=empty.environ["DATABASE_URL"], DATABASE_SCHEMA="user")
    beside.admin("migrate")
    assert beside.register(ORG)["plan"] == "free"


def test_a_schema_named_like_the_login_does_not_hide_the_public_one(stack, make_stack):
    other = make_stack(DATABASE_SCHEMA="entitlements")
    other.admin("migrate")
    other.register(ORG, "cus_1")
    stack.stop()
    stack.admin("migrate")
    stack.deliver(updated(sub(plan="team")))
    stack.admin("grant", organization_id=ORG, plan="pro", reason="r", actor="a")
    assert (row(stack, "plan"), row(other, "effective_plan")) == ("team", "free")
    assert other.admin("explain", organization_id=ORG)["audit"] == []


@pytest.mark.parametrize("name", ['a"b', "Upper", "pg_x", "1st", "x" * 64, "100%"])
def test_a_schema_name_that_cannot_work_is_named(make_stack, name):
    with pytest.raises(ConfigurationError, match="DATABASE_SCHEMA"):
        make_stack(DATABASE_SCHEMA=name).admin("migrate")
