"""Reads a SAM template as JSON, and prints the CloudFormation template that it becomes.

It runs in an environment of its own, because SAM's translator would hold back our pydantic.
"""

import json
import sys

from samtranslator.parser.parser import Parser
from samtranslator.translator.translator import Translator

document = json.load(sys.stdin)
for name, resource in document["Resources"].items():  # as `sam package` would
    properties = resource.get("Properties", {})
    for key in properties.keys() & {"CodeUri", "ContentUri"}:
        properties[key] = f"s3://bucket/{name}"
    if "Location" in properties:
        properties["Location"] = f"https://bucket.s3.amazonaws.com/{name}"
print(json.dumps(Translator({}, Parser()).translate(document, {})))
