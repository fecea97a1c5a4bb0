"""Works out what a deploy would change, cost and destroy, before anything is changed."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from entitlements import __version__
from entitlements.core.catalog import Catalog
from entitlements.errors import EntitlementsError
from entitlements.operations.catalog_doubts import credits_without_usage
from entitlements.settings import Settings, read_catalog
from entitlements_tools.deploy import parameter_changes
from entitlements_tools.deploy.catalog_changes import Change, Comparison
from entitlements_tools.deploy.census import Census
from entitlements_tools.deploy.certificates import certificate_problems
from entitlements_tools.deploy.checks import account_problems
from entitlements_tools.deploy.cloudformation import StackDescription
from entitlements_tools.deploy.login import Login
from entitlements_tools.deploy.parameters import (
    Values,
    missing_host_problem,
    name_problem,
    with_defaults,
)
from entitlements_tools.deploy.stacks_file import STACKS_FILE, StackSettings


@dataclass
class Review:
    stack: str
    region: str
    account: str
    values: Values
    deployed: StackDescription | None
    catalog_changes: list[Change] | None = None  # None if nothing could be compared
    warnings: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)  # confirmed by typing the stack's name
    problems: list[str] = field(default_factory=list)  # these stop the deploy

    @property
    def before(self) -> Values | None:
        return with_defaults(self.deployed.parameters) if self.deployed else None

    @property
    def takes_away(self) -> bool:
        return any(each.takes_away for each in self.catalog_changes or ())

    def lines(self) -> Iterator[str]:
        where = f"{self.stack} in {self.region}, in the account {self.account}"
        if self.deployed and self.before:
            yield f"This updates {where}, from version {self.deployed.version} to {__version__}."
            yield from (
                f"  {line}" for line in parameter_changes.differences(self.before, self.values)
            )
        else:
            yield f"This creates {where}."
        yield parameter_changes.cost_in_words(self.values)
        if self.catalog_changes:
            yield "The catalog changes. A line with ! takes something away:"
            yield from (f"{'!' if e.takes_away else ' '} {e}" for e in self.catalog_changes)
        elif self.catalog_changes is not None:
            yield "No change of the catalog was found."
        yield from (f"Warning: {each}" for each in self.warnings)
        if self.losses:
            yield from ("Take care:", *(f"  {each}" for each in self.losses))

    def as_json(self) -> dict[str, Any]:
        before = self.before or with_defaults({})
        listed = [each.as_json() for each in self.catalog_changes or ()]
        return {
            **{name: getattr(self, name) for name in ("stack", "region", "account")},
            "version": {"before": self.deployed and self.deployed.version, "after": __version__},
            "parameters": {
                name: {"before": before[name], "after": value}
                for name, value in self.values.items()
                if value != before[name]
            },
            "catalog": None if self.catalog_changes is None else listed,
            **{
                name: getattr(self, name)
                for name in ("takes_away", "warnings", "losses", "problems")
            },
        }


def review(
    login: Login,
    stack: str,
    settings: StackSettings,
    catalog: Catalog,
    deployed: StackDescription | None,
) -> Review:
    values = with_defaults(settings.parameters)
    found = Review(stack, settings.region, login.account, values, deployed)
    before, census = found.before, Census(login.session, stack)
    problems = [
        parameter_changes.forbidden_change(before, values) if before else name_problem(stack),
        missing_host_problem(values),
        *certificate_problems(values, settings.region),
        *account_problems(login.session, stack, values, before, found.warnings.append),
    ]
    found.problems += filter(None, problems)
    if deployed and before:
        found.losses += parameter_changes.losses(before, values)
        found.warnings += parameter_changes.risks(before, values)
        if parameter_changes.is_older(__version__, deployed.version):
            found.losses.append(
                f"The stack goes back from version {deployed.version} to {__version__}."
            )
        _compare_catalogs(found, census, catalog)
    if values["Usage"] != "true":
        found.warnings += [f"{each.message} {each.fix}" for each in credits_without_usage(catalog)]
    if settings.account is None:
        found.warnings.append(
            f'Add `account = "{login.account}"` under [{stack}] in {STACKS_FILE}, unless it serves '
            "several accounts. Then other credentials cannot make a second stack."
        )
    _check_for_sample_plans(found, census, catalog)
    return found


def _compare_catalogs(found: Review, census: Census, catalog: Catalog) -> None:
    try:
        old, is_complete = census.deployed_catalog
    except EntitlementsError as error:
        found.warnings.append(f"The deployed catalog could not be compared with this one. {error}")
        return
    if not is_complete:
        found.catalog_changes = list(Comparison(old, catalog).allowance_changes())
        found.warnings.append(
            "The stack's version reports only its plans, add-ons and quotas. Prices and rules were "
            "not compared, and no organizations were counted."
        )
        return
    comparison = Comparison(old, catalog, census)
    try:
        found.catalog_changes = comparison.all_changes()
        if count := comparison.impact.organizations_with_a_removed_plan():
            found.problems.append(
                f"A plan is gone from the catalog but still in use (organizations: {count:,}). "
                "Keep it, or name it in the `renamed_from` of the plan that replaces it."
            )
    except EntitlementsError as error:  # go on, because this deploy may be what fixes the database
        found.warnings.append(f"The organizations could not be counted. {error}")
        found.catalog_changes = Comparison(old, catalog).all_changes()


def _check_for_sample_plans(found: Review, census: Census, catalog: Catalog) -> None:
    """Warn if the catalog still has the sample plans that `entitlements init` wrote.

    Report it as a loss if they may replace a deployed stack's own plans, or if a new stack is live.
    """
    if _allowances(catalog) != _allowances(read_catalog(Settings({}).catalog_path)):
        return
    sample, is_compared = (
        "catalog.toml still has the sample plans.",
        found.catalog_changes is not None,
    )
    if found.deployed and not (
        is_compared and _allowances(census.deployed_catalog.catalog) == _allowances(catalog)
    ):
        found.losses.append(f"{sample} They replace the stack's own.")
    elif found.values["StripeLivemode"] == "true" and not found.deployed:
        found.losses.append(f"{sample} Your live customers would get those.")
    else:
        found.warnings.append(sample)


def _allowances(catalog: Catalog) -> list[tuple[object, ...]]:
    """Return what each plan gives, leaving out its title and its prices."""
    return [(name, list(e.features), e.limits, e.per_unit) for name, e in catalog.plans.items()]
