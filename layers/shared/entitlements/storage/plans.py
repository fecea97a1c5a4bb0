"""Keeps the table `plans` equal to the catalog, and refuses a catalog that drops what is in use."""

from entitlements.core.catalog import Catalog
from entitlements.errors import MigrationError
from entitlements.storage.database import Database
from entitlements.storage.queries import queries_beside

SQL = queries_beside(__file__)


def stored(db: Database) -> set[str]:
    return {row["name"] for row in db.rows(SQL["plans"])}


def align(db: Database, catalog: Catalog) -> dict[str, list[str]]:
    known = stored(db)
    added = [name for name in catalog.plans if name not in known]
    gone = sorted(known - catalog.plans.keys())
    in_use = {row["name"] for row in db.rows(SQL["plans_in_use"], names=gone)}
    in_use |= _paid_for(db, "plans", gone)
    for name in sorted(in_use):
        if catalog.current_name(name) in catalog.addons:
            raise _changes_its_kind(name, "a plan", "an add-on")
        if not catalog.has_plan(name):
            raise MigrationError(
                f"Plan {name!r} is gone from the catalog but still in use. Keep [plans.{name}], "
                f'or give the plan that replaces it `renamed_from = ["{name}"]`.'
            )
    _check_what_was_bought(db, catalog)
    former = [name for plan in catalog.plans.values() for name in plan.renamed_from]
    for name in sorted(_paid_for(db, "addons", [*added, *former])):
        raise _changes_its_kind(name, "an add-on", "a plan")

    removed = [name for name in gone if name not in in_use]
    db.rows(SQL["add_plans"], names=added)
    db.rows(SQL["remove_plans"], names=removed)
    return {"plans_added": added, "plans_removed": removed}


def _check_what_was_bought(db: Database, catalog: Catalog) -> None:
    for row in db.rows(SQL["owned_plans"]):
        if not catalog.has_plan(name := row["plan"]):
            raise MigrationError(
                f"Plan {name!r} is gone from the catalog, but customers have bought it for good. "
                f'Keep [plans.{name}], or give its successor `renamed_from = ["{name}"]`.'
            )
    for row in db.rows(SQL["credits_without_a_quota"], quotas=list(catalog.quotas)):
        raise MigrationError(
            f"The quota {row['name']!r} is gone from the catalog, but {row['organization_id']!r} "
            "has unspent credits for it. Keep it under [quotas], or use `revoke-credit` first."
        )


def _paid_for(db: Database, section: str, names: list[str]) -> set[str]:
    """Return those of these names that are paid for.

    The query reads every subscription, so it is skipped for an empty list.
    """
    rows = db.rows(SQL["names_paid_for"], section=section, names=names) if names else []
    return {row["name"] for row in rows}


def _changes_its_kind(name: str, was: str, would_be: str) -> MigrationError:
    return MigrationError(
        f"{name!r} is in use as {was}, so it cannot become {would_be}. Keep it without its prices, "
        f"and give them to {would_be} with another name. Deploy that and run `reconcile`. "
        f"After that, {name!r} can go."
    )
