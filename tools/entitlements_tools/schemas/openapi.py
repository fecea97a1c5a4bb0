"""docs/openapi.json, from the API's table of routes and the models of its messages."""

import json
from typing import Any

from pydantic import BaseModel, ConfigDict, Field
from pydantic.json_schema import JsonSchemaMode, models_json_schema

from entitlements.api.routes import ROUTES, Route
from entitlements.billing.changes.messages import AnyBillingRequest, Changed, Quote, Summary
from entitlements.billing.messages import HostedPage, PriceList
from entitlements.core.answers import Answer, BatchAnswer, CatalogAnswer
from entitlements.core.model import ClosedModel, Model
from entitlements.core.read_request import MOST_AT_ONCE
from entitlements.core.requests import Line, Registration, by_action
from entitlements.usage.messages import Decision, HistoryAnswer, UsageAnswer, UsageRequest

Json = dict[str, Any]


class Batch(ClosedModel):
    organization_ids: list[Line] = Field(max_length=MOST_AT_ONCE)


class Error(Model):
    model_config = ConfigDict(json_schema_serialization_defaults_required=False)

    error: str = Field(description="A code, such as entitlement_not_found.")
    message: str
    reason: str | None = Field(None, description="Only with change_refused.")


_REQUESTS: dict[str, type[BaseModel]] = {
    "get_many": Batch,
    "register": Registration,
    **by_action(UsageRequest | AnyBillingRequest),
}
# The other actions answer with a Decision.
_ANSWERS: dict[str, type[BaseModel]] = {
    **dict.fromkeys(("get", "register", "sync", "cancel", "resume"), Answer),
    **dict.fromkeys(("checkout", "buy", "portal"), HostedPage),
    "get_many": BatchAnswer,
    "catalog": CatalogAnswer,
    "prices": PriceList,
    "status": UsageAnswer,
    "history": HistoryAnswer,
    "summary": Summary,
    "preview": Quote,
    "change": Changed,
}
_ERRORS = {
    "400": "The request is wrong.",
    "401": "There is no valid API key.",
    "403": "The key lacks the route's scope.",
    "404": "The organization was never registered, or this part of the service is off.",
    "409": "The customer conflicts with a link that exists, or a change is refused.",
    "413": "The body is over 1 MiB, or the answer would be over 6 MB.",
    "503": "There is no answer. This says nothing about access.",
}
_EXAMPLES = {
    "organization_id": "acme",
    "organization_ids": ["acme", "globex"],
    "key": "user_7",
    "keys": ["user_7"],
    "plan": "pro",
    "quote": "quote_0123456789abcdef",
    "success_url": "https://app.example/welcome",
    "return_url": "https://app.example/settings",
}


def openapi() -> Json:
    shapes: list[tuple[type[BaseModel], JsonSchemaMode]] = [
        (_REQUESTS[route.action], "validation") for route in ROUTES if route.method == "POST"
    ]
    answers: list[type[BaseModel]] = [*_ANSWERS.values(), Decision, Error]
    shapes += [(shape, "serialization") for shape in answers]
    _, top = models_json_schema(shapes, ref_template="#/components/schemas/{model}")
    for shape, mode in shapes:
        if mode == "validation":
            _as_body(top["$defs"][shape.__name__])
    return {
        "openapi": "3.1.0",
        "info": {"title": "stripe-entitlements", "version": "1"},
        "security": [{"key": []}],
        "paths": {route.path: {route.method.lower(): _operation(route)} for route in ROUTES},
        "components": {
            "schemas": top["$defs"],
            "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}},
        },
    }


def _as_body(schema: Json) -> None:
    """Adapt a request's schema in place for use as an HTTP body.

    Remove `action`, which the route's path already names. Move each default into the field's
    description, because code generators treat a field with a default as required.
    """
    schema["properties"].pop("action", None)
    schema["required"] = [name for name in schema["required"] if name != "action"]
    for field in schema["properties"].values():
        if (default := field.pop("default", None)) is not None:
            field["description"] = (
                f"{field.get('description', '')} Default: {json.dumps(default)}.".strip()
            )


def _operation(route: Route) -> Json:
    errors = {status: {"description": text} | _content(Error) for status, text in _ERRORS.items()}
    answer = {"description": "The answer."} | _content(_ANSWERS.get(route.action, Decision))
    operation: Json = {
        "operationId": route.action,
        "summary": route.summary,
        "description": f"Needs the scope `{route.function}`.",
        "responses": {"200": answer, **errors},
    }
    if route.method == "POST":
        shape = _REQUESTS[route.action]
        quotas = dict.fromkeys(("consume", "refund", "history"), "api_calls")
        name = (quotas | {"buy": "lifetime"}).get(route.action, "seats")
        examples = _EXAMPLES | {"name": name}
        example = {key: examples[key] for key in shape.model_fields if key in examples}
        return operation | {"requestBody": {"required": True} | _content(shape, example=example)}

    text = {"schema": {"type": "string"}}
    operation["responses"]["200"] = answer | {"headers": {"ETag": text}}
    operation["responses"]["304"] = {"description": "The answer still has that ETag."}
    parameters: list[Json] = [{"name": "If-None-Match", "in": "header", **text}]
    if route.action == "get":
        id = {"name": "organization_id", "in": "path", "required": True, "example": "acme"}
        parameters.append(id | text)
    return operation | {"parameters": parameters}


def _content(shape: type[BaseModel], **more: Any) -> Json:
    schema = {"$ref": f"#/components/schemas/{shape.__name__}"}
    return {"content": {"application/json": {"schema": schema, **more}}}
