"""A small application that sells plans. This module gates its features and counts its usage."""

import logging
from datetime import UTC, datetime, timedelta

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import RedirectResponse
from starlette.exceptions import HTTPException

from entitlements.client import EntitlementsClient, EntitlementsError

from . import billing, orders, wording
from .people import People
from .web import ORG, bad_request, check_user, page, say


def create_app(client: EntitlementsClient, people: People) -> FastAPI:
    app = FastAPI(dependencies=[Depends(check_user)])
    app.state.client = client
    app.include_router(billing.router)
    app.include_router(orders.router)
    for kind in (HTTPException, RequestValidationError):
        app.add_exception_handler(kind, bad_request)
    client.register(ORG)  # a real application does this when it creates the organization

    @app.exception_handler(EntitlementsError)
    def refuse(request: Request, error: EntitlementsError) -> Response:
        # The status is 402 if the plan lacks a feature or limit, and 503 in an outage.
        logging.getLogger(__name__).warning("%s: %s", request.url.path, error)
        message = wording.for_error(error, str(request.url), request.method)
        return say(request, message, error.http_status)

    @app.get("/export")
    def export(request: Request) -> Response:
        client.require(ORG, "export")
        return say(request, wording.Message("Here is your export."))

    @app.post("/search")
    def search(request: Request, key: str | None = None) -> Response:
        # Each form has a key of its own, so a double click counts once. If `repeated` is set, a
        # real search must show the earlier results, or a user could reuse a key to search for free.
        if not (spent := client.consume(ORG, "searches", key)):
            return say(request, wording.no_searches(spent, billing.pack_price(client)), 429)
        return say(request, wording.searched(spent))

    @app.get("/people")
    def everyone(request: Request) -> Response:
        return page(request, "people", people=people.states(), seats=client.status(ORG)["seats"])

    @app.post("/people/{name}/invite")
    def invite(name: str) -> Response:
        with client.claiming(ORG, "seats", name, datetime.now(UTC) + timedelta(days=7)):
            people.invite(name)
        return RedirectResponse("/people", 303)

    @app.post("/people/{name}/accept")
    def accept(name: str) -> Response:
        if name in people.states():  # the invitation may have been withdrawn in another tab
            with client.claiming(ORG, "seats", name):
                people.accept(name)
        return RedirectResponse("/people", 303)

    @app.post("/people/{name}/remove")
    def remove(name: str) -> Response:
        with people.removing(name):
            client.release(ORG, "seats", name)
        return RedirectResponse("/people", 303)

    return app
