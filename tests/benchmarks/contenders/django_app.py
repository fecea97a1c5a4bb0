"""dj-stripe in the smallest Django project that holds it, called as a WSGI server would."""

import io
import os

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from psycopg.conninfo import conninfo_to_dict
from timing import serve

ENDPOINT = "00000000-0000-4000-8000-000000000000"
database = conninfo_to_dict(os.environ["DATABASE_URL"])
settings.configure(
    SECRET_KEY="benchmark",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF="djstripe.urls",
    INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth", "djstripe"],
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends.postgresql",
            "NAME": database.pop("dbname"),
            "CONN_MAX_AGE": None,
            **{key.upper(): value for key, value in database.items()},
        }
    },
    LOGGING={
        "version": 1,
        "handlers": {"out": {"class": "logging.StreamHandler", "stream": "ext://sys.stdout"}},
        "root": {"handlers": ["out"], "level": "INFO"},
    },
    STRIPE_API_HOST=os.environ["STRIPE_API_BASE"],
    STRIPE_TEST_SECRET_KEY=os.environ["STRIPE_API_KEY"],
    STRIPE_LIVE_MODE=False,
    DJSTRIPE_FOREIGN_KEY_TO_FIELD="id",
)
application = get_wsgi_application()

if os.environ.get("SET_UP"):
    from django.core.management import call_command
    from djstripe.models import WebhookEndpoint

    call_command("migrate", verbosity=0)
    WebhookEndpoint.objects.create(
        id="we_1",
        djstripe_uuid=ENDPOINT,
        secret=os.environ["STRIPE_WEBHOOK_SECRETS"],
        livemode=False,
        enabled_events=["*"],
    )


def handle(request):
    body, statuses = request["body"].encode(), []
    environ = {
        "REQUEST_METHOD": "POST",
        "PATH_INFO": f"/webhook/{ENDPOINT}/",
        "REMOTE_ADDR": "127.0.0.1",
        "HTTP_HOST": "127.0.0.1",
        "CONTENT_LENGTH": str(len(body)),
        "HTTP_STRIPE_SIGNATURE": request["headers"]["stripe-signature"],
        "wsgi.input": io.BytesIO(body),
        "wsgi.url_scheme": "http",
    }
    application(environ, lambda status, headers: statuses.append(status)).close()
    assert statuses == ["200 OK"], statuses


serve(handle)
