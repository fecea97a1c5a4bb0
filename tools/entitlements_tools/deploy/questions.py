"""The questions of a stack's first deploy. Every other parameter keeps its default."""

from collections.abc import Callable
from urllib.parse import unquote, urlsplit

import boto3
import typer
from botocore.exceptions import BotoCoreError, ClientError

from entitlements_tools.deploy.instances import describe_subnets
from entitlements_tools.deploy.parameter_changes import (
    COST_WITH_EXISTING_DATABASE,
    MONTHLY_COST,
    OPTIONAL_PARTS,
)
from entitlements_tools.deploy.parameters import Values, value_problem
from entitlements_tools.deploy.stacks_file import REGION

_DATABASE_QUESTION = f"""\
The stack can make a database, or use a Postgres that you have. A month costs about:
  small       ${MONTHLY_COST["small"]}, for low traffic or AWS's Free plan
  dev         ${MONTHLY_COST["dev"]}, with a proxy for the connections
  prod        ${MONTHLY_COST["prod"]}, in two zones
  your own    ${COST_WITH_EXISTING_DATABASE}; give its address, such as db.example.com:5432/app
Which database?"""


def ask_for_region(default: str | None) -> str:
    def parse(text: str) -> Values:
        if not REGION.fullmatch(text):
            raise ValueError("That is not a region, such as us-east-1.")
        return {"region": text}

    return _ask("Which AWS region?", default, parse)["region"]


def ask_for_parameters(session: boto3.Session) -> Values:
    is_live = typer.confirm("Is it for a live Stripe account, and not a sandbox?")
    values = {"StripeLivemode": str(is_live).lower()} | _ask(
        _DATABASE_QUESTION, None, _parse_database
    )
    if "DatabaseHost" in values:
        values |= _ask(
            "What is the ARN of a secret with the `username` and `password` of its owner?",
            None,
            lambda arn: _validated(DatabaseOwnerSecretArn=arn),
        )
        values |= _ask(
            "If it is private, which subnets reach it and have NAT? Separate them with commas",
            "",
            lambda ids: _parse_subnets(session, ",".join(_split_list(ids))),
        )
    values |= _ask("Which optional parts, of billing, usage and api?", "", _parse_parts)
    return values | _ask(
        "Which email address gets the alarms?", "", lambda text: _validated(AlarmEmail=text)
    )


def _ask(question: str, default: str | None, parse: Callable[[str], Values]) -> Values:
    """Repeat the question until `parse` accepts the answer, and return the parsed values."""
    while True:
        hint = " [none]" if default == "" else ""
        answer = typer.prompt(
            question + hint, default, show_default=bool(default), prompt_suffix=" "
        )
        try:
            return parse("" if answer.strip().lower() == "none" else answer.strip())
        except ValueError as error:
            typer.echo(str(error))


def _parse_database(text: str) -> Values:
    if text.lower() in MONTHLY_COST:
        return {"Size": text.lower()}
    if set(text) & set("@;="):
        raise ValueError("Leave out the login and any options. The login goes into a secret.")
    address = urlsplit(text if "//" in text else f"//{text}")
    if "." not in (address.hostname or "") and address.hostname != "localhost":
        raise ValueError("Answer small, dev or prod, or with the address of a Postgres.")
    return _validated(
        DatabaseHost=str(address.hostname),
        DatabasePort=str(address.port or 5432),
        DatabaseName=unquote(address.path.strip("/")) or "postgres",
    )


def _parse_subnets(session: boto3.Session, subnet_ids: str) -> Values:
    if not subnet_ids:
        return {}
    try:
        return {"SubnetIds": subnet_ids, "VpcId": describe_subnets(session, subnet_ids)[0]["VpcId"]}
    except (BotoCoreError, ClientError) as error:
        raise ValueError(f"Could not find those subnets: {error}") from None


def _parse_parts(text: str) -> Values:
    names = [each.title() for each in _split_list(text) if each.lower() != "and"]
    if not set(names) <= set(OPTIONAL_PARTS):
        raise ValueError("Name any of billing, usage and api, or press Enter for none.")
    return dict.fromkeys(names, "true")


def _split_list(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _validated(**values: str) -> Values:
    for name, value in values.items():
        if problem := value_problem(name, value):
            raise ValueError(f"{name} {problem}.")
    return values
