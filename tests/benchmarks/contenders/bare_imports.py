"""Only the imports of the libraries that a function cannot do without."""

import os

import psycopg  # noqa: F401
from aws_lambda_powertools import Logger, Metrics  # noqa: F401
from pydantic import BaseModel  # noqa: F401
from timing import serve

if os.environ.get("WITH_STRIPE"):
    from stripe import WebhookSignature  # noqa: F401

serve(lambda request: None)
