"""A small application that sells plans. It has no login: everyone is in the organization ORG."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.responses import RedirectResponse
from fastapi.templating import Jinja2Templates

from entitlements.client import EntitlementsClient, EntitlementsError

ORG = "acme"
templates = Jinja2Templates(Path(__file__).with_name("templates"))


def create_app(client: EntitlementsClient) -> FastAPI:
    app = FastAPI()
    people: dict[str, str] = {}  # stands in for your database
    client.register(ORG)  # a real application does this when it creates the organization

    def page(request: Request, name: str, status: int = 200, **values: object) -> Response:
        return templates.TemplateResponse(
            request, f"{name}.html", values | {"status": status}, status
        )

    @app.exception_handler(EntitlementsError)
    def refuse(request: Request, error: EntitlementsError) -> Response:
        # 402 for a feature or limit that the plan lacks, 503 when there is no answer.
        return page(request, "message", error.http_status, text=str(error))

    @app.get("/")
    def pricing(request: Request) -> Response:
        return page(request, "pricing", plans=client.catalog().plans, answer=client.get(ORG))

    @app.post("/upgrade/{plan}")
    def upgrade(request: Request, plan: str) -> Response:
        done, back = str(request.url_for("success")), str(request.url_for("pricing"))
        return RedirectResponse(client.checkout(ORG, plan, success_url=done, cancel_url=back), 303)

    @app.get("/success")
    def success(request: Request) -> Response:
        return page(request, "message", text=f"You are on {client.sync(ORG).effective_plan}.")

    @app.get("/billing")
    def billing(request: Request) -> Response:
        return page(request, "billing", answer=client.get(ORG), usage=client.status(ORG))

    @app.post("/billing")
    def manage(request: Request) -> Response:
        return RedirectResponse(client.portal(ORG, str(request.url_for("success"))), 303)

    @app.get("/export")
    def export(request: Request) -> Response:
        client.require(ORG, "export")
        return page(request, "message", text="Here is your export.")

    @app.post("/search")
    def search(request: Request) -> Response:
        if not (spent := client.consume(ORG, "searches")):
            return page(request, "message", 429, text="No searches are left.")
        return page(request, "message", text=f"That was search {spent.used} of this period.")

    @app.get("/people")
    def everyone(request: Request) -> Response:
        return page(request, "people", people=people)

    @app.post("/people/{name}/invite")
    def invite(name: str) -> Response:
        with client.claiming(ORG, "seats", name, datetime.now(UTC) + timedelta(days=7)):
            people.setdefault(name, "invited")
        return RedirectResponse("/people", 303)

    @app.post("/people/{name}/accept")
    def accept(name: str) -> Response:
        with client.claiming(ORG, "seats", name):
            people[name] = "member"
        return RedirectResponse("/people", 303)

    @app.post("/people/{name}/remove")
    def remove(name: str) -> Response:
        people.pop(name, None)
        client.release(ORG, "seats", name)
        return RedirectResponse("/people", 303)

    return app
