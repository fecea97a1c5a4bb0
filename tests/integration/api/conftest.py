import pytest
import requests

SCOPES = ["read", "register", "usage", "billing"]


@pytest.fixture
def key(stack):
    return stack.admin("create_key", name="tests", scopes=SCOPES)["key"]


@pytest.fixture
def http(url, key):
    def send(path, body=None, key=key, headers=None, **more):
        headers = {"Authorization": f"Bearer {key}"} | (headers or {})
        method = "GET" if body is None and not more else "POST"
        return requests.request(method, url + path, json=body, headers=headers, **more)

    return send
