import json

from jsonschema import Draft202012Validator

from tests.support.command import ROOT

FOLDER = ROOT / "docs/schemas"


def validator(name):
    return Draft202012Validator(json.loads((FOLDER / f"{name}.json").read_text()))
