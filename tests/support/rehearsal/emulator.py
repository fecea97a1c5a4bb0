"""Runs ministack, after correcting it where our template would meet a difference from AWS.

This is a program for the emulator's own environment. It is the only file that uses ministack's
private names, so it is the one to revisit when the pin in `account.py` moves.
"""

import io
import json
import os
import tempfile
import threading
import uuid
import zipfile
from functools import cache

import loopback_guard
from ministack import app
from ministack.core import lambda_runtime
from ministack.services import apigateway, cloudformation, lambda_svc, secretsmanager
from ministack.services.cloudformation import handlers, provisioners

SETTINGS = json.loads(os.environ["REHEARSAL"])
RDS_HOST = "rds.invalid"
RESOURCE_TYPES = provisioners._RESOURCE_HANDLERS


def wrap(owner, name):
    """Return a decorator that replaces the function `name` of a module, class or dict.

    The decorated function gets the original as its first argument.
    """
    is_dict = isinstance(owner, dict)
    original = owner[name] if is_dict else getattr(owner, name)

    def replace(wrapper):
        def replacement(*arguments, **named):
            return wrapper(original, *arguments, **named)

        if is_dict:
            owner[name] = replacement
        else:
            setattr(owner, name, replacement)
        return wrapper

    return replace


def point_functions_at_local_servers():
    """Give each function the addresses of the Stripe simulator and the local Postgres.

    This happens as each function starts, so that no deploy or rollback can point one at the real
    Stripe.
    """
    unpacking = threading.Lock()

    @cache
    def unpacked(archive):  # ministack would unpack the layer again at each cold start
        folder = tempfile.mkdtemp()
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        return folder

    @wrap(lambda_runtime.Worker, "_spawn")
    def _(spawn, worker):
        declared = worker.config
        stack = declared["FunctionName"].rpartition("-")[0]
        variables = declared["Environment"]["Variables"].copy()
        variables["STRIPE_API_BASE"] = SETTINGS["stripe_urls"][stack]
        if variables["DATABASE_HOST"] == RDS_HOST:
            variables |= {"DATABASE_HOST": "127.0.0.1", "DATABASE_PORT": SETTINGS["rds_port"]}
        # libpq connects from C, where the guard does not see it.
        loopback_guard.check(variables["DATABASE_HOST"], variables["DATABASE_PORT"])
        with unpacking:
            layers = [unpacked(lambda_svc._resolve_layer_zip(each)) for each in declared["Layers"]]
        variables["_LAMBDA_LAYERS_DIRS"] = os.pathsep.join(layers)

        worker.config = declared | {"Environment": {"Variables": variables}, "Layers": []}
        try:
            spawn(worker)
        finally:
            worker.config = declared


def name_errors_by_their_class():
    """Report an exception's class as its errorType, by which our clients tell errors apart.

    ministack reports every exception as Runtime.HandlerError.
    """
    script, message = lambda_runtime._PYTHON_WORKER_SCRIPT, '"error": str(e), "trace"'
    assert message in script
    lambda_runtime._PYTHON_WORKER_SCRIPT = script.replace(
        message, '"error": "raised " + json.dumps([type(e).__name__, str(e)]), "trace"'
    )

    @wrap(lambda_svc, "_execute_function_warm")
    def _(execute, *arguments, **named):
        result = execute(*arguments, **named)
        text = result["body"].get("errorMessage", "") if result.get("error") else ""
        if text.startswith("raised "):
            kind, words = json.loads(text.removeprefix("raised "))
            result["body"] = {"errorType": kind, "errorMessage": words}
        return result


def make_routes_from_the_openapi_body():
    """Create an HTTP API's routes from its Body, where SAM puts them and ministack ignores them."""

    def set_routes(api_id, properties):
        apigateway._routes[api_id], apigateway._integrations[api_id] = {}, {}
        for path, operations in properties["Body"]["paths"].items():
            for method, operation in operations.items():
                add_route(api_id, method, path, operation["x-amazon-apigateway-integration"])

    def add_route(api_id, method, path, target):
        integration = {
            "ApiId": api_id,
            "IntegrationUri": target["uri"],
            "PayloadFormatVersion": target["payloadFormatVersion"],
        }
        integration_id = provisioners._apigw_v2_integration_create("", integration, "")[0]
        route = {
            "ApiId": api_id,
            "RouteKey": f"{'ANY' if 'any-method' in method else method.upper()} {path}",
            "Target": f"integrations/{integration_id}",
        }
        provisioners._apigw_v2_route_create("", route, "")

    @wrap(RESOURCE_TYPES["AWS::ApiGatewayV2::Api"], "create")
    def _(create, name, properties, *rest):
        made = create(name, properties, *rest)
        set_routes(made[0], properties)
        return made

    @wrap(RESOURCE_TYPES["AWS::ApiGatewayV2::Api"], "update")
    def _(update, id, before, properties, *rest):
        made = update(id, before, properties, *rest)
        set_routes(made[0], properties)
        return made


def refer_to_secrets_by_arn():
    """Make a Ref to a secret give its ARN. ministack gives its name, which no policy matches."""

    def by_arn(handler, id, *rest):
        name = id.partition(":secret:")[2].rpartition("-")[0] or id
        if made := handler(name, *rest):
            return made[1]["Arn"], made[1]
        return None

    for step in ("create", "update", "delete"):
        wrap(RESOURCE_TYPES["AWS::SecretsManager::Secret"], step)(by_arn)


def accept_alarms_with_metric_math():
    """Replace metric math, which ministack refuses, with a dummy metric. No alarm is evaluated."""
    metric = {"Namespace": "Rehearsal", "MetricName": "Math", "Statistic": "Sum", "Period": 60}

    def without_math(given):
        if isinstance(given, dict) and "Metrics" in given:
            return {name: given[name] for name in given.keys() - {"Metrics"}} | metric
        return given

    alarm = RESOURCE_TYPES["AWS::CloudWatch::Alarm"]
    for step in alarm.keys() & {"create", "update"}:
        wrap(alarm, step)(lambda handler, *arguments: handler(*map(without_math, arguments)))


def keep_attributes_in_nested_stacks():
    """Keep an unchanged resource's attributes, which ministack loses in a nested stack's update."""

    @wrap(provisioners, "_update_resource")
    def _(update, kind, id, before, after, stack, logical_id=None, old_attrs=None):
        if old_attrs is None and stack in cloudformation._stacks:
            resources = cloudformation._stacks[stack]["_resources"]
            old_attrs = resources.get(logical_id, {}).get("Attributes")
        return update(kind, id, before, after, stack, logical_id, old_attrs)


def show_templates_with_urls_of_s3():
    """Make GetTemplate show S3's own URLs, because `sam delete` can parse no others.

    SAM takes only the bucket and the key from such a URL, and still calls the emulator.
    """
    endpoint = f"{os.environ['AWS_ENDPOINT_URL']}/".encode()

    @wrap(handlers._ACTION_HANDLERS, "GetTemplate")
    def _(get_template, request):
        *head, body = get_template(request)
        return *head, body.replace(endpoint, b"https://s3.amazonaws.com/")


def stand_in_for_rds_and_its_network():
    """Stub the resource types that ministack lacks, and point RDS's endpoints at our Postgres."""
    attributes_by_type = {
        "AWS::EC2::EIP": {"AllocationId": "eipalloc-0"},
        "AWS::EC2::NatGateway": {},
        "AWS::EC2::SecurityGroupEgress": {},
        "AWS::EC2::SecurityGroupIngress": {},
        "AWS::RDS::DBProxy": {"Endpoint": RDS_HOST},
        "AWS::RDS::DBProxyTargetGroup": {},
    }
    for kind, attributes in attributes_by_type.items():
        RESOURCE_TYPES[kind] = {
            "create": lambda name, *_, has=attributes: (f"{name}-{uuid.uuid4().hex[:8]}", has),
            "update": lambda id, *_, has=attributes: (id, has),
            "delete": lambda *_: None,
        }

    @wrap(provisioners, "_rds_db_instance_attrs")
    def _(attributes_of, instance):
        owner = secretsmanager._secrets[SETTINGS["rds_secret"]]["ARN"]
        ours = {"Endpoint.Address": RDS_HOST, "MasterUserSecret.SecretArn": owner}
        return attributes_of(instance) | ours


if __name__ == "__main__":
    point_functions_at_local_servers()
    name_errors_by_their_class()
    make_routes_from_the_openapi_body()
    refer_to_secrets_by_arn()
    accept_alarms_with_metric_math()
    keep_attributes_in_nested_stacks()
    show_templates_with_urls_of_s3()
    stand_in_for_rds_and_its_network()
    app.main()
