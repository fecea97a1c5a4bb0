"""Stands in for CloudFormation: the functions' secrets and settings, and a ResponseURL."""

import json
import secrets
import ssl
from contextlib import contextmanager
from typing import NamedTuple

import psycopg
import trustme
from flask import Flask, request

from entitlements_tools.loopback import listen, serve
from tests.support.cloudformation import OPTIONAL, Resolved
from tests.support.relay import relay_to

CORE = ("webhook", "read", "register", "admin")
FUNCTIONS = CORE + OPTIONAL


OWNER_PASSWORD = "it's 100% owner"


class Deployment(NamedTuple):
    stack: Resolved
    ids: dict  # the real value of each id that the template cannot know
    overrides: dict
    secrets_manager: object

    def environment(self, function):
        declared = self.stack.environment(function)
        assert self.overrides.keys() - declared.keys() <= {"STRIPE_API_BASE"}
        return {
            name: self.overrides.get(name, self.ids.get(value, value))
            for name, value in declared.items()
        }

    @property
    def functions(self):
        return [name for name in FUNCTIONS if f"{name.title()}Function" in self.stack.resources()]

    def store(self, resource, value):
        self.secrets_manager.put_secret_value(
            SecretId=self.ids[f"<{resource}>"], SecretString=value
        )

    def login(self, purpose):
        variable = "DATABASE_SECRET_ARN" if purpose == "owner" else f"{purpose.upper()}_LOGIN_ARN"
        arn = self.environment("migrate")[variable]
        return json.loads(self.secrets_manager.get_secret_value(SecretId=arn)["SecretString"])


def deployment(postgres, database, secrets_manager, overrides, parameters=None, name="tested"):
    """Create the database owner and the secrets that a deploy with these parameters would have.

    The owner is like RDS's master user: it may create roles, and is not a superuser. With
    DatabaseHost among the parameters, it does not own the database and may only create a schema
    there.
    """
    parameters, id = parameters or {}, secrets.token_hex(4)

    def create(label, username=None, password=None):
        login = {"SecretString": json.dumps({"username": username, "password": password})}
        return secrets_manager.create_secret(Name=f"{name}/{label}", **login if username else {})[
            "ARN"
        ]

    owner = create("owner", f"owner_{id}", OWNER_PASSWORD)
    may = "NOCREATEROLE" if parameters.get("DatabaseLogins") == "owner" else "CREATEROLE"
    with psycopg.connect(postgres.superuser_url(), autocommit=True) as connection:
        connection.execute(f"CREATE ROLE owner_{id} LOGIN {may} PASSWORD 'it''s 100% owner'")
        if "DatabaseHost" in parameters:
            connection.execute(f"GRANT CREATE ON DATABASE {database} TO owner_{id}")
            parameters = parameters | {"DatabaseOwnerSecretArn": owner}
        else:
            connection.execute(f"ALTER DATABASE {database} OWNER TO owner_{id}")

    stack = Resolved(parameters, name=name, id=id)
    assert stack.broken_rules() == []
    ids = {
        "<Database/Instance.MasterUserSecret.SecretArn>": owner,
        "<Database/Instance.Endpoint.Address>": "127.0.0.1",
        "<Database/Proxy.Endpoint>": "127.0.0.1",
        "<MigrateFunction>": f"{name}-migrate",
        "<BillingFunction>": f"{name}-billing",
    }
    for path, resource in stack.resources().items():
        if resource["Type"] != "AWS::SecretsManager::Secret":
            continue
        if generated := resource["Properties"].get("GenerateSecretString"):
            username = json.loads(generated["SecretStringTemplate"])["username"]
            if "DatabaseHost" not in parameters:  # the tests' stacks share one server
                username = f"{username.removeprefix('entitlements_')}_{id}"
            label = path.removeprefix("Database/").removesuffix("Login").lower()
            ids[f"<{path}>"] = create(label, username, f"it's 100% {label}")
        else:
            ids[f"<{path}>"] = create(path)
    return Deployment(stack, ids, overrides, secrets_manager)


@contextmanager
def tls_proxy(postgres, database, folder):
    """Run a proxy that terminates TLS in front of Postgres, as RDS Proxy does.

    Yield the environment variables that make a function connect through it.
    """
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
    """Yield a function that builds custom resource requests, and a list that gets the answers."""
    app, answers = Flask(__name__), []

    @app.put("/signed")
    def receive():
        answers.append(json.loads(request.get_data()))
        return "", 403 if request.content_type else 200

    with serve(app, listen(0)) as url:

        def event(kind, release=1, old_release=None, old=None, **properties):
            ids = {"StackId": "stack", "RequestId": "request", "LogicalResourceId": "Migrations"}
            event = {"RequestType": kind, "ResponseURL": f"{url}/signed", **ids}
            event["ResourceProperties"] = {"Release": f"arn:aws:lambda:r:1:layer:x:{release}"}
            event["ResourceProperties"] |= properties
            if old_release:
                event["OldResourceProperties"] = {
                    "Release": f"arn:aws:lambda:r:1:layer:x:{old_release}"
                } | (old or {})
            return event | ({} if kind == "Create" else {"PhysicalResourceId": "migrations"})

        yield event, answers
