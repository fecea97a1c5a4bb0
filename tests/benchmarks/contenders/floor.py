"""The floor: one statement by key, as psycopg is usually called, or tuned with a kept cursor."""

import os

import psycopg
from timing import serve

connection = psycopg.connect(os.environ["DATABASE_URL"], autocommit=True)
execute = connection.cursor().execute if os.environ["TUNED"] else connection.execute


def handle(request):
    if "seats" in request:
        update = "UPDATE floor SET seats = %(seats)s WHERE organization_id = %(id)s"
        return execute(update, request).rowcount
    select = "SELECT * FROM floor WHERE organization_id = %(organization_id)s"
    return execute(select, request).fetchone()[0]


serve(handle)
