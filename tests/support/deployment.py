"""What CloudFormation provides around the functions: secrets, settings and a place to answer."""

import json
import secrets
import ssl
from contextlib import contextmanager
from typing import NamedTuple

import psycopg
import trustme
from flask import Flask, request

from entitlements_tools.loopback import listen, serve
from tests.support.relay import relay_to
from tests.support.template import environment, template

FUNCTIONS = ("webhook", "read", "register", "admin")


class Deployment(NamedTuple):
    values: dict
    overrides: dict
    secrets_manager: object

    def environment(self, function):
        declared = environment(function, self.values)
        assert self.overrides.keys() - declared.keys() <= {"STRIPE_API_BASE"}
        return {name: self.overrides.get(name, value) for name, value in declared.items()}

    def store(self, name, value):
        self.secrets_manager.put_secret_value(SecretId=self.values[name], SecretString=value)

    def login(self, name):
        arn = self.values[f"Database.Outputs.{name.title()}Login"]
        return json.loads(self.secrets_manager.get_secret_value(SecretId=arn)["SecretString"])


def deployment(postgres, database, secrets_manager, overrides):
    """The owner is like RDS's master user: it may create roles, and is no superuser."""
    suffix = secrets.token_hex(3)  # roles are shared by all of a server's databases
    values = {name: each["Default"] for name, each in template()["Parameters"].items()}
    values |= {"AWS::StackName": "tested", "MigrateFunction": "tested-migrate"}
    values["Database.Outputs.ProxyEndpoint"] = "127.0.0.1"
    for name in ("StripeSigningSecret", "StripeApiKey"):
        values[name] = secrets_manager.create_secret(Name=name)["ARN"]
    for name in ("owner", *FUNCTIONS):
        login = json.dumps({"username": f"{name}_{suffix}", "password": f"it's 100% {name}"})
        created = secrets_manager.create_secret(Name=name, SecretString=login)
        values[f"Database.Outputs.{name.title()}Login"] = created["ARN"]
    with psycopg.connect(postgres.superuser_url(), autocommit=True) as connection:
        connection.execute(
            f"CREATE ROLE owner_{suffix} LOGIN CREATEROLE PASSWORD 'it''s 100% owner'"
        )
        connection.execute(f"ALTER DATABASE {database} OWNER TO owner_{suffix}")
    return Deployment(values, overrides, secrets_manager)


@contextmanager
def tls_proxy(postgres, database, folder):
    """As in RDS Proxy, TLS ends in front of Postgres. Yields the variables that lead through it."""
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(folder / "ca.pem")
    with relay_to(postgres.url(database), tls) as proxy:
        yield {
            "DATABASE_PORT": str(proxy.server_address[1]),
            "DATABASE_NAME": database,
            "DATABASE_CA_FILE": str(folder / "ca.pem"),
        }


@contextmanager
def cloudformation():
    """Yields a maker of custom resource requests, and the list that gets their answers."""
    app, answers = Flask(__name__), []

    @app.put("/signed")
    def receive():
        answers.append(json.loads(request.get_data()))
        return "", 403 if request.content_type else 200

    with serve(app, listen(0)) as url:

        def event(kind, release=1, old_release=None):
            ids = {"StackId": "stack", "RequestId": "request", "LogicalResourceId": "Migrations"}
            event = {"RequestType": kind, "ResponseURL": f"{url}/signed", **ids}
            event["ResourceProperties"] = {"Release": f"arn:aws:lambda:r:1:layer:x:{release}"}
            if old_release:
                event["OldResourceProperties"] = {
                    "Release": f"arn:aws:lambda:r:1:layer:x:{old_release}"
                }
            return event | ({} if kind == "Create" else {"PhysicalResourceId": "migrations"})

        yield event, answers
