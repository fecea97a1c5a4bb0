"""Only the imports of the libraries that a function loads on its way to its first answer."""

import os

import psycopg  # noqa: F401
import pydantic_core  # noqa: F401
from timing import serve

if os.environ["FUNCTION"] == "webhook":
    from aws_lambda_powertools import Logger, Metrics  # noqa: F401
    from pydantic import BaseModel, Field  # noqa: F401
    from stripe import WebhookSignature  # noqa: F401

serve(lambda request: None)
