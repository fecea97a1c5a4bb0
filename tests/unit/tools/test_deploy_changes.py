"""What a deploy costs and destroys, and which values the template's parameters take."""

import tomllib

import pytest
import yaml

from entitlements import __version__
from entitlements_tools.deploy.parameter_changes import (
    forbidden_change,
    is_older,
    losses,
    monthly_cost,
)
from entitlements_tools.deploy.parameters import name_problem, value_problem, with_defaults
from tests.support.command import ROOT

EXISTING_DATABASE = {"DatabaseHost": "db.example.com"}


@pytest.mark.parametrize(
    ("before", "after", "words"),
    [
        ({"Billing": "true"}, {}, "stored Stripe key is deleted"),
        ({"Api": "true"}, {}, "URL is deleted"),
        ({}, EXISTING_DATABASE, "gives up its own database"),
        (EXISTING_DATABASE, {}, "for a new database"),
        (
            EXISTING_DATABASE,
            EXISTING_DATABASE | {"DatabaseSchema": "other"},
            "another database or schema",
        ),
        (
            EXISTING_DATABASE,
            EXISTING_DATABASE | {"DatabaseUserSuffix": ".other"},
            "another database or schema",
        ),
        ({"Size": "prod"}, {}, "loses its standby"),
        ({}, {"DatabaseSnapshot": "monday"}, "replaced by the snapshot monday"),
        ({}, {"VpcId": "vpc-1"}, "can replace the database"),
        ({}, {"StripeLivemode": "true"}, "mode changes"),
    ],
)
def test_a_change_that_destroys_something_says_what(before, after, words):
    (loss,) = losses(with_defaults(before), with_defaults(after))
    assert words in loss


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"Billing": "true", "Size": "prod"}),
        (EXISTING_DATABASE, EXISTING_DATABASE | {"VpcId": "vpc-1"}),
    ],
)
def test_other_changes_destroy_nothing(before, after):
    assert list(losses(with_defaults(before), with_defaults(after))) == []


def test_a_snapshot_is_never_cleared():
    restored = with_defaults({"DatabaseSnapshot": "monday"})
    assert "empty" in forbidden_change(restored, with_defaults({}))
    assert forbidden_change(restored, restored | {"DatabaseSnapshot": "tuesday"}) is None


def test_versions_compare_as_numbers():
    assert (is_older("0.9.0", "0.10.0"), is_older("0.2.0", "0.2.0")) == (True, False)


def test_the_cost_follows_the_database_the_network_and_the_parts():
    profiles = ({}, {"Size": "prod", "VpcId": "vpc-1"}, EXISTING_DATABASE | {"Billing": "true"})
    assert [monthly_cost(with_defaults(each)) for each in profiles] == [80, 86, 8]


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("billing", "true", "did you mean Billing?"),
        ("Size", "large", "one of small, dev, prod"),
        ("ReadConcurrency", "1.5", "whole number"),
        ("DatabaseConnections", "3", "from 10 up"),
        ("DatabasePort", "99999", "should be a port"),
        ("DatabaseHost", "postgres://me:hunter2@db.example.com", "only the host"),
        ("DatabaseSchema", "public", "not public"),
        ("DatabaseName", 'a" Billing="false', "quotes"),
    ],
)
def test_a_wrong_value_is_named_but_not_quoted(name, value, words):
    problem = value_problem(name, value)
    assert (words in problem, "hunter2" in problem) == (True, False)


def test_every_default_is_a_right_value():
    assert {value_problem(*each) for each in with_defaults({}).items()} == {None}


def test_a_stacks_name_must_suit_its_functions_and_its_proxy():
    assert name_problem("a" * 55) is name_problem("entitlements-2") is None
    assert all(map(name_problem, ("a" * 56, "Prod", "a--b", "a-", "2a", "a_b")))


def test_the_package_has_one_version():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == __version__
    template = yaml.load((ROOT / "template.yaml").read_text(), yaml.BaseLoader)
    assert template["Outputs"]["Version"]["Value"] == __version__
