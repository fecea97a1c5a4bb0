"""Reads the id in a cell, and refuses one that a spreadsheet or a script seems to have changed."""

import re

from entitlements.errors import InvalidRequest

UNKNOWN_ENCODING = "organization_id: is in an unknown encoding; save the file as UTF-8"

# Cells are lower-cased before they are compared with these sets. Database tools write _NULLS, which
# are never ids. Programs write _MISSING for a missing value, but one of those could also be a real
# organization's id.
_NULLS = {"", "null", "\\n", "(null)", "[null]", "<null>"}
_MISSING = {"nan", "none", "na", "n/a", "<na>", "nil", "undefined"}

_AS_TEXT = re.compile(r'="(.*)"')  # how exports stop a spreadsheet from reading an id as a number
_FORMULA_ERROR = re.compile(r"#(N/[A-D]|\u041d/\u0414|NV|([^\W\d_a-z]|[¡¿/0])+[!?])|Err:5\d\d")
_MONTH = "(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_DAMAGE = {
    re.compile(r"\d(E\+|[.,]\d+E\+?)\d+", re.IGNORECASE): "a spreadsheet has rounded it to",
    re.compile(r"[1-9]\d{0,2}([,.'\u2019\u00a0\u202f]\d{3})+([.,]0+)?"): (
        "a spreadsheet has grouped its digits as"
    ),
    re.compile(r"-?\d+[.,]0+"): "pandas or a spreadsheet has made it the decimal number",
    re.compile(rf"\d\d?-{_MONTH}|{_MONTH}-\d\d"): "a spreadsheet has made it the date",
    re.compile(r"#{3,}"): "a spreadsheet's narrow column has hidden it as",
}


def organization_id_in(cell: str) -> str | None:
    if "\ufffd" in cell:
        raise InvalidRequest(UNKNOWN_ENCODING)
    if marked := _AS_TEXT.fullmatch(cell):
        return None if marked[1].lower() in _NULLS else marked[1]
    if cell.lower() in _NULLS:
        return None
    _refuse_formula_error("organization_id", cell)
    if cell.lower() in _MISSING:
        raise _suspicious_id_error(
            f"{cell!r} is how a program writes a missing value; fill it in", cell
        )
    for pattern, damage in _DAMAGE.items():
        if pattern.fullmatch(cell):
            raise _suspicious_id_error(
                f"{damage} {cell}; export it again with that column as text", cell
            )
    return cell


def customer_id_in(cell: str) -> str | None:
    id = marked[1] if (marked := _AS_TEXT.fullmatch(cell)) else cell
    # Do not read a formula's error as "no customer": the failed lookup may hide a paying one.
    _refuse_formula_error("stripe_customer_id", id)
    return None if id.lower() in _NULLS or id.lower() in _MISSING else id


def _refuse_formula_error(field: str, cell: str) -> None:
    if _FORMULA_ERROR.fullmatch(cell):
        raise InvalidRequest(
            f"{field}: {cell!r} is the error of a spreadsheet's formula; correct it or clear it"
        )


def _suspicious_id_error(reason: str, cell: str) -> InvalidRequest:
    as_text = f'"=""{cell}"""' if "," in cell else f'="{cell}"'  # a comma needs CSV's own quotes
    return InvalidRequest(f"organization_id: {reason}, or write {as_text} if that is the id")
