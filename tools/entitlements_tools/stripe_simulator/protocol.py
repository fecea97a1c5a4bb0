"""How Stripe's API takes parameters, pages its lists and refuses."""

import functools
from collections.abc import Callable, Mapping, Sequence

from flask import Response, jsonify, request

from entitlements.stripe_access.parameters import WrongParameter, checked
from entitlements_tools.stripe_simulator.objects import Json

ALL = "*"
PAGING = "limit starting_after"


class Refusal(Exception):
    """An error response of Stripe's API."""

    def __init__(self, status: int, message: str, code: str = "", param: str = "") -> None:
        super().__init__(message)
        self.status, self.code, self.param = status, code, param

    def response(self) -> Response:
        kind = "api_error" if self.status >= 500 else "invalid_request_error"
        error = {"type": kind, "message": str(self), "code": self.code, "param": self.param}
        if self.code == "idempotency_error":
            error |= {"type": self.code, "code": ""}
        response = jsonify(error={key: value for key, value in error.items() if value})
        response.status_code = self.status
        return response


class BadParameter(Refusal):
    """A request that fails validation. No work was done, so its idempotency key can be reused."""

    def __init__(self, param: str, code: str, message: str) -> None:
        super().__init__(400, f"{param}: {message}", code, param)


class Unconfirmed(Refusal):
    """A request for which we do not know what Stripe does. The service must not depend on it."""

    CODE = "unconfirmed_by_stripe"

    def __init__(self, what: str) -> None:
        super().__init__(400, f"The simulator does not know {what}.", self.CODE)


def missing(what: str, id: str, param: str = "") -> Refusal:
    """Return the error for an unknown id: a 404 if it is in the path, or a 400 if in `param`."""
    return Refusal(400 if param else 404, f"No such {what}: {id!r}", "resource_missing", param)


def found_in(stored: Mapping[str, Json], what: str, id: str, param: str = "") -> Json:
    if id not in stored:
        raise missing(what, id, param)
    return stored[id]


def takes(
    sdk_type: type, implemented: str = "", required: str = ""
) -> Callable[[Callable[..., Json]], Callable[..., Json]]:
    """Decorate a route so that it gets the request's parameters, validated against `sdk_type`.

    `implemented` and `required` list parameter names such as `line_items.price`, separated by
    spaces. A parameter in neither list is refused, so that the simulator never silently ignores
    one. Pass ALL as `implemented` to accept every parameter that Stripe has.
    """
    known = f"{implemented} {required}".split()

    def decorate(route: Callable[..., Json]) -> Callable[..., Json]:
        @functools.wraps(route)
        def with_parameters(**in_path: str) -> Json:
            try:
                params: Json = checked(sdk_type, _nested_params(), is_form=True)
            except WrongParameter as error:
                raise BadParameter(error.path, error.stripe_code, error.problem) from None
            for name in request.values if ALL not in known else ():
                dotted = "".join(
                    f"{step}." for step in _key_path(name) if step and not step.isdigit()
                )
                if not any(dotted.startswith(f"{each}.") for each in known):
                    raise BadParameter(
                        name, "parameter_unknown", "the simulator does not implement it"
                    )
            for name in required.split():
                if name.partition(".")[0] not in params:
                    raise BadParameter(name, "parameter_missing", "is required")
            return route(params, **in_path)

        return with_parameters

    return decorate


def page(found: Sequence[Json], params: Json) -> Json:
    start, limit = 0, min(params.get("limit", 10), 100)
    if after := params.get("starting_after"):
        start = next((n for n, each in enumerate(found, 1) if each["id"] == after), 0)
        if not start:
            raise missing("object", after, "starting_after")
    data = found[start : start + limit]
    has_more = start + limit < len(found)
    return {"object": "list", "data": data, "has_more": has_more, "url": request.path}


def embedded_list(found: Sequence[Json]) -> Json:
    """Return only the first page, as Stripe does for a list inside another object."""
    return page(found, {})


def matches(found: Json, params: Json, *fields: str) -> bool:
    """Return whether the object equals the list request's filters on these fields."""
    return all(params[name] == found.get(name) for name in fields if name in params)


def _nested_params() -> Json:
    """Return the request's parameters as nested dicts of strings.

    A list has its indexes as keys: `items[0][price]=p` gives {"items": {"0": {"price": "p"}}}.
    """
    params: Json = {}
    for name, values in request.values.lists():
        *outer, last = _key_path(name)
        inner = params
        for step in outer:
            inner = inner.setdefault(step, {})
        for value in values:
            inner[last or str(len(inner))] = value
    return params


def _key_path(name: str) -> list[str]:
    return name.replace("]", "").split("[")
