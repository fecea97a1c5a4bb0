"""What the routes of `entitlements dev` refuse."""

import pytest
import requests

from tests.support.stripe_events import ORG

CHECKOUT = {"scenario": "checkout", "organization_id": ORG}
ROUTES = [
    ("GET", "/", None),
    ("GET", "/inspector/parts", None),
    ("POST", "/inspector/play", CHECKOUT),
    ("POST", "/trigger", CHECKOUT),
    ("POST", "/2015-03-31/functions/register/invocations", {"organization_id": "new"}),
]


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "evil.example"},
        {"Host": "localhost.evil.example"},
        {"Origin": "https://evil.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ],
)
def test_other_origins_and_hosts_are_refused(url, snapshot, headers):
    before = snapshot()
    for method, path, body in ROUTES:
        assert requests.request(method, url + path, json=body, headers=headers).status_code == 403
    assert snapshot() == before


def test_its_own_page_and_a_link_to_it_are_let_in(url):
    own = {"Origin": url, "Sec-Fetch-Site": "same-origin"}
    assert requests.post(f"{url}/inspector/play", json=CHECKOUT, headers=own).ok
    response = requests.get(
        url, headers={"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    )
    assert "default-src 'self'" in response.headers["Content-Security-Policy"]
    assert response.ok


@pytest.mark.parametrize("setting", ["STRIPE_API_KEY", "DATABASE_URL"])
def test_the_buttons_are_off_near_anything_real_and_the_page_says_why(
    stack, url, snapshot, setting
):
    if setting == "STRIPE_API_KEY":
        stack.environ[setting] = "rk_test_real"
    else:
        stack.database_is_embedded = False
    before, page = snapshot(), requests.get(url).text
    assert (f"off: {setting} is set" in page, page.count("<fieldset disabled>") >= 2) == (
        True,
        True,
    )
    assert requests.post(f"{url}/inspector/play", json=CHECKOUT).status_code == 409
    assert snapshot() == before
