"""What all routes share: the organization, the client, and the page around their content."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated
from uuid import uuid4

from fastapi import Depends, Request, Response
from fastapi.templating import Jinja2Templates

from entitlements.client import Answer, EntitlementsClient, EntitlementsError

from . import wording

ORG = "acme"  # there is no login, so everyone is in this organization
CURRENCY = "usd"

templates = Jinja2Templates(Path(__file__).with_name("templates"))
templates.env.filters.update(money=wording.money, day=wording.day, title_of=wording.title_of)
templates.env.globals.update(wording=wording, new_key=uuid4)


def check_user() -> None:
    # This runs before every route. Here a real application finds its user's organization, checks
    # the CSRF token of each POST, and lets only those who may manage billing reach /billing/...
    # and /billing itself: these charge the card, and give out links that act as the customer.
    pass


def client_of(request: Request) -> EntitlementsClient:
    client: EntitlementsClient = request.app.state.client
    return client


Client = Annotated[EntitlementsClient, Depends(client_of)]


def fresh_answer(client: Client) -> Answer:
    """Read the answer, bypassing the cache. Routes that call billing do this first.

    If the service hangs, a read gives up within seconds, where a billing call waits for a minute.
    """
    return client.get(ORG, max_age=0)


FreshAnswer = Annotated[Answer, Depends(fresh_answer)]


def page(request: Request, name: str, status: int = 200, **values: object) -> Response:
    payment_failed = False
    if status < 500:  # the page that reports an outage must not wait for the service again
        with suppress(EntitlementsError):
            payment_failed = client_of(request).get(ORG).payment_failed  # cached, unlike `summary`
    values |= {"payment_failed": payment_failed}
    return templates.TemplateResponse(request, f"{name}.html", values, status)


def say(request: Request, message: wording.Message, status: int = 200) -> Response:
    return page(request, "message", status, message=message)


def bad_request(request: Request, error: Exception) -> Response:
    """Show a page where FastAPI would answer with JSON."""
    return say(request, wording.NO_SUCH_PAGE, getattr(error, "status_code", 400))
