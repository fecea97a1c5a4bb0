"""Works out what CloudFormation would make of a template and its nested ones.

Ids that only AWS can know stand as `<Database/Instance>` or `<Database/Proxy.Endpoint>`.
"""

import re

from tests.support.command import ROOT
from tests.support.template import template

NO_VALUE = object()
OPTIONAL = ("billing", "usage", "api")
ALL_ON = {name.title(): "true" for name in OPTIONAL}  # the parameters that add those functions
MADE_BY_SAM = ("CallersApi.Stage", "ApiFunctionAnswerPermission", "ApiFunctionOtherPermission")
EXISTING = {
    "DatabaseHost": "db.example.com",
    "DatabaseOwnerSecretArn": "arn:aws:secretsmanager:us-east-1:1:secret:owner-AbCdEf",
}
GIVEN_VPC = {"VpcId": "vpc-0123456789abcdef0", "SubnetIds": "subnet-0123456a,subnet-0123456b"}
PROFILES = {
    "small": {"Size": "small"},
    "dev": {},
    "prod": {
        "Size": "prod",
        "StripeLivemode": "true",
        "EventBusName": "bus",
        "AlarmEmail": "a@b.c",
    },
    "dev in a given VPC": GIVEN_VPC,
    "prod with every option": {
        "Size": "prod",
        "AvailabilityZones": "us-east-1a,us-east-1b",
        "DatabaseSnapshot": "snapshot-1",
        "SqlReader": "true",
        "ReadConcurrency": "20",
        "WebhookRateLimit": "500",
        "ApiRateLimit": "900",
        "DatabaseInstanceClass": "db.m7g.large",
        "DatabaseMaxStorage": "1000",
        **ALL_ON,
    },
    "public database": EXISTING | {"SqlReader": "true", "DatabaseUserSuffix": ".project"},
    "public database, one login": EXISTING | {"DatabaseLogins": "owner"} | ALL_ON,
    "public database from a VPC": EXISTING | GIVEN_VPC,
    "private database": EXISTING | GIVEN_VPC | {"DatabaseSecurityGroupId": "sg-0123456a"},
}


class Resolved:
    """A template whose conditions and intrinsic functions are evaluated for `given` parameters."""

    def __init__(self, given, document=None, tree=ROOT, path="", name="tested", id="1a2b3c4d"):
        self._document, self._tree, self._path = document or template(), tree, path
        declared = self._document.get("Parameters", {})
        assert given.keys() <= declared.keys()
        self._values = {
            "AWS::StackName": name,
            "AWS::StackId": f"arn:aws:cloudformation:us-east-1:1:stack/{name}/{id}-0-0-0-0",
            "AWS::Region": "us-east-1",
            "AWS::AccountId": "1",
            "AWS::Partition": "aws",
            "AWS::URLSuffix": "amazonaws.com",
            "AWS::NoValue": NO_VALUE,
        }
        for key, parameter in declared.items():
            value = str(given[key] if key in given else parameter["Default"])
            assert value in parameter.get("AllowedValues", [value]), key
            assert re.fullmatch(parameter.get("AllowedPattern", ".*"), value), key
            is_list = parameter["Type"] == "CommaDelimitedList"
            self._values[key] = value.split(",") if is_list else value
        self.parameters, self._nested, self._conditions = given, {}, {}

    def broken_rules(self):
        return [
            each["AssertDescription"]
            for rule in self._document["Rules"].values()
            for each in rule["Assertions"]
            if self.value(rule["RuleCondition"]) and not self.value(each["Assert"])
        ]

    def resources(self):
        """Return all created resources, in nested stacks too, with their properties evaluated."""
        found = {}
        for name, each in self._made("Resources").items():
            needs = each.get("DependsOn", [])
            needs = [needs] if isinstance(needs, str) else needs
            properties = self.value(each.get("Properties", {}))
            found[self._path + name] = each | {"Properties": properties, "DependsOn": needs}
            if nested := self.nested(name):
                found |= nested.resources()
        return found

    def outputs(self):
        return {name: self.value(each["Value"]) for name, each in self._made("Outputs").items()}

    def environment(self, function):
        own = self._document["Resources"][f"{function.title()}Function"]["Properties"]
        shared = self._document["Globals"]["Function"]
        return self.value(shared["Environment"]["Variables"] | own["Environment"]["Variables"])

    def nested(self, name):
        properties = self._made("Resources")[name].get("Properties", {})
        if name not in self._nested and ("Location" in properties or "TemplateURL" in properties):
            file = f"infra/{name.lower()}.yaml"
            given = self.value(properties["Parameters"])
            self._nested[name] = Resolved(given, template(self._tree / file), path=f"{name}/")
        return self._nested.get(name)

    def value(self, node):
        if isinstance(node, list):
            return [each for each in map(self.value, node) if each is not NO_VALUE]
        if not isinstance(node, dict):
            return node
        if len(node) == 1:
            ((key, argument),) = node.items()
            if function := getattr(self, f"_fn_{key.removeprefix('Fn::')}", None):
                return function(argument)
        values = {key: self.value(each) for key, each in node.items()}
        return {key: each for key, each in values.items() if each is not NO_VALUE}

    def _made(self, section):
        found = self._document.get(section, {}).items()
        return {name: each for name, each in found if self._is_made(each)}

    def _is_made(self, part):
        return "Condition" not in part or self._fn_Condition(part["Condition"])

    def _fn_Ref(self, name):
        if name in self._values:
            return self._values[name]
        if name in MADE_BY_SAM and "Transform" in self._document:
            return f"<{name}>"
        resource = self._document["Resources"][name]
        assert self._is_made(resource), f"{self._path}{name} is used but not made"
        return f"<{self._path}{name}>"

    def _fn_GetAtt(self, argument):
        name, attribute = argument.split(".", 1) if isinstance(argument, str) else argument
        self._fn_Ref(name)
        if nested := self.nested(name):
            return nested.outputs()[attribute.removeprefix("Outputs.")]
        return f"<{self._path}{name}.{attribute}>"

    def _fn_Sub(self, argument):
        text, own = (argument, {}) if isinstance(argument, str) else argument

        def fill(found):
            if found[1] in own:
                return self.value(own[found[1]])
            return (self._fn_GetAtt if "." in found[1] else self._fn_Ref)(found[1])

        return re.sub(r"\$\{([\w:.]+)\}", fill, text)

    def _fn_Condition(self, name):
        if name not in self._conditions:
            self._conditions[name] = self.value(self._document["Conditions"][name])
        return self._conditions[name]

    def _fn_If(self, argument):
        return self.value(argument[1 if self._fn_Condition(argument[0]) else 2])

    def _fn_Equals(self, argument):
        return len(set(map(str, self.value(argument)))) == 1

    def _fn_Not(self, argument):
        return not self.value(argument[0])

    def _fn_And(self, argument):
        return all(self.value(argument))

    def _fn_Or(self, argument):
        return any(self.value(argument))

    def _fn_Split(self, argument):
        return self.value(argument[1]).split(argument[0])

    def _fn_Join(self, argument):
        return argument[0].join(self.value(argument[1]))

    def _fn_Select(self, argument):
        return self.value(argument[1])[argument[0]]

    def _fn_GetAZs(self, argument):
        return ["<first zone>", "<second zone>"]
