import pytest

from entitlements_tools.cli.spreadsheet import read_sheet
from entitlements_tools.errors import ToolError

PLAIN = "organization_id,stripe_customer_id\n007,cus_A\n12345678901234567890,\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **named):
        path = tmp_path / "orgs.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        sheet = read_sheet(path, named)
        return [entry[1:] for entry in sheet.entries], dict(sheet.problems)

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        'Customers, "Q4"\n,,\n Stripe Customer ID ,Notes, Organization ID\n\n'
        ' cus_A ,"two\nlines", 007\u00a0\n,,\n,x,12345678901234567890',
        "org;name;customer\n007;Müller;cus_A\n12345678901234567890;;\n".encode("cp1252"),
        PLAIN.replace("007", '"=""007"""'),
        PLAIN + PLAIN + "007,\n",
    ],
    ids=["plain", "bom", "utf16-tabs", "sep", "untidy", "code-page", "formula", "repeats"],
)
def test_ids_are_read_as_text_however_the_file_was_saved(read, content):
    assert read(content) == ([("007", "cus_A"), ("12345678901234567890", None)], {})


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        (b"007,cus_B", "line 2 gives '007' the customer cus_A"),
        (b"008,cus_A", "line 2 gives cus_A to '007'"),
        (b"cus_B,008", "should be a Stripe customer id"),
        (b",cus_B", "is empty"),
        (b"1.23457E+19,cus_B", "a spreadsheet has rounded it"),
        (b"M\xfcller,cus_B", "save the file as UTF-8"),
        (b"Acme, Inc,cus_B", "has 3 cells"),
        (b"008", "has 1 cells"),
        (b"Total,", "row of totals"),
    ],
)
def test_a_bad_line_is_reported_by_number(read, line, problem):
    pairs, problems = read(PLAIN.encode() + b"\n" + line)
    assert (len(pairs), list(problems)) == (2, [5])
    assert problem in problems[5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        ("007,cus_A", "no header"),
        ("org,customer\n", "no organizations"),
        ("org,customer,org\n1,cus_A,2", "where the organizations are"),
        ('org,customer\n1,cus_A\n"2,cus_B\n3,cus_C', ":3: this is not CSV"),
        (PLAIN.encode("utf-16")[:-1], "line 3 is not Unicode"),
        (PLAIN.encode("utf-16-le")[:-1], "line 3 is not Unicode"),
        (b"PK\x03\x04...", "Save its sheet as CSV"),
    ],
)
def test_an_unusable_file_says_why(read, content, message):
    with pytest.raises(ToolError, match=message):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        "id,Name,Card ID,organization_id (metadata)\ncus_A,A Inc,card_1,007\ncus_B,B,,\n",
        "id,Organization,org_id,customer_id,stripe_id\n1,A Inc,007,55,cus_A\n",
    ],
    ids=["Stripe's export", "look-alike columns"],
)
def test_columns_that_leave_no_doubt_are_found(read, content):
    assert read(content) == ([("007", "cus_A")], {})


def test_a_database_tools_null_is_no_customer(read):
    assert read("org_id,customer\n1,NULL\n2,\\N\n")[0] == [("1", None), ("2", None)]


@pytest.mark.parametrize(
    "content",
    [
        "id,name,stripe_customer_id\n7,Acme,cus_A",
        "id,Organization,stripe_customer_id\n7,Acme,cus_A",
        "Id,org_id,Organisation ID,stripe_customer_id\n7,8,9,cus_A",
        "id,organization_id,org_id (metadata),stripe_customer_id\n7,8,9,cus_A",
    ],
)
def test_a_doubt_is_not_guessed_at_and_an_option_settles_it(read, content):
    with pytest.raises(ToolError, match=r"columns are: .*stripe_customer_id.*--org-column"):
        read(content)
    assert read(content, org="ID") == ([("7", "cus_A")], {})
    with pytest.raises(ToolError, match="no column named 'number'"):
        read(content, org="number")
