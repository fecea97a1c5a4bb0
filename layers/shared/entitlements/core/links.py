"""Which links between organizations and customers may be made."""

from collections.abc import Mapping

from entitlements.core.requests import Registration
from entitlements.errors import CustomerConflict


def check_link(request: Registration, links: Mapping[str, str | None]) -> None:
    """Raise CustomerConflict if the request contradicts an existing link.

    `links` has the customer of each organization that the request could conflict with.
    """
    organization_id, wanted = request.organization_id, request.stripe_customer_id
    current = links.get(organization_id)
    if wanted is None or wanted == current:
        return
    for owner, customer_id in links.items():
        if customer_id == wanted:
            raise CustomerConflict(f"Customer {wanted} belongs to organization {owner!r}.")
    if current is not None and not request.replace:
        raise CustomerConflict(
            f"Organization {organization_id!r} is linked to {current}. "
            f"To change that to {wanted}, register with `replace`."
        )
