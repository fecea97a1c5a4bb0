import pytest

from tests.support.stripe_events import FULL_CATALOG, ORG


@pytest.fixture(autouse=True)
def full_catalog(use_catalog):
    use_catalog(FULL_CATALOG)


@pytest.fixture
def changes(stack, sql):
    """Switches change events on. Returns those in the outbox."""
    stack.environ["EVENT_BUS_NAME"] = "bus"
    return lambda: [each["detail"] for each in sql("SELECT detail FROM outbox ORDER BY sequence")]


@pytest.fixture
def adjust(stack):
    usual = {"organization_id": ORG, "reason": "deal", "actor": "sales"}
    return lambda action, **arguments: stack.admin(action, **usual | arguments)
