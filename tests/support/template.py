"""The CloudFormation templates as data. `!Ref x` reads as `{"Ref": "x"}`."""

from functools import cache

import yaml

from tests.support.command import ROOT


class _Loader(yaml.CSafeLoader):
    pass


def _intrinsic(loader, name, node):
    if isinstance(node, yaml.ScalarNode):
        return {name: loader.construct_scalar(node)}
    return {name: loader.construct_sequence(node, deep=True)}


_Loader.add_multi_constructor("!", _intrinsic)


@cache
def template(path="template.yaml"):
    return yaml.load((ROOT / path).read_text(), _Loader)


def resources(kind, path="template.yaml"):
    found = template(path)["Resources"].items()
    return {name: each for name, each in found if each["Type"] == f"AWS::{kind}"}


def variables(function):
    """Return a function's environment variables as the template declares them, unevaluated."""
    shared = template()["Globals"]["Function"]
    own = template()["Resources"][f"{function.title()}Function"]["Properties"]
    return shared["Environment"]["Variables"] | own["Environment"]["Variables"]
