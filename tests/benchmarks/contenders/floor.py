"""The least that psycopg can do: one prepared statement, by key."""

import os

import psycopg
from timing import serve

cursor = psycopg.connect(os.environ["DATABASE_URL"], autocommit=True, prepare_threshold=0).cursor()


def handle(request):
    if "seats" in request:
        cursor.execute("UPDATE floor SET seats = %(seats)s WHERE organization_id = %(id)s", request)
        return cursor.rowcount
    cursor.execute("SELECT * FROM floor WHERE organization_id = %(organization_id)s", request)
    return cursor.fetchone()[0]


serve(handle)
