"""A built function. Its folder and the layer are on the path."""

from app import lambda_handler
from timing import serve

serve(lambda event: lambda_handler(event, None))
