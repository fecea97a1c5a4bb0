"""A team with a folder of its own, the installed command, a stack and a Stripe account."""

import json
import subprocess

import requests

from entitlements.client import EntitlementsClient
from entitlements.invocation import invoke
from entitlements.settings import read_catalog
from entitlements_tools.local_stack.gateway import sign
from entitlements_tools.stripe_simulator import buyer
from entitlements_tools.stripe_simulator.account import BILLING_KEY, READ_ONLY_KEY
from tests.support.builds import SAM, path_with_python

CALL_TIMEOUT = 60  # seconds for a call, which may be a cold start on a busy machine


class Team:
    def __init__(self, account, command, folder, stack):
        self.account, self.folder, self.stack = account, folder, stack
        self.stripe, self._command = account.stripes[stack], command
        self._environ = account.environ | {"STRIPE_API_BASE": account.stripe_urls[stack]}

    def entitlements(self, *arguments, answers=(), exits=0, env=None):
        """Run the installed command, check its exit code, and return all that it printed."""
        return self._run([self._command, *arguments], self.folder, answers, exits, env or {})

    def json_from(self, *arguments):
        return json.loads(self.entitlements(*arguments, "--stack", self.stack, "--json"))

    def sam(self, *arguments, cwd=None):
        return self._run([*SAM, *arguments], cwd or self.folder, (), 0, path_with_python())

    def _run(self, command, cwd, answers, exits, env):
        done = subprocess.run(
            command,
            cwd=cwd,
            env=self._environ | env,
            input="".join(f"{each}\n" for each in answers),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=600,
        )
        assert done.returncode == exits, done.stdout
        assert "Traceback" not in done.stdout, done.stdout
        return done.stdout

    def init(self):
        self.entitlements("init")
        self.account.authority.cert_pem.write_to_path(self.folder / "database-ca.pem")
        self.stripe.sell(read_catalog(self.folder / "catalog.toml"))

    def edit(self, name, old, new):
        text = (self.folder / name).read_text()
        assert old in text
        (self.folder / name).write_text(text.replace(old, new))

    def connect(self):
        keys = (READ_ONLY_KEY, "sk_test_setsUp", BILLING_KEY)
        return self.entitlements("connect", "--stack", self.stack, answers=keys)

    def described(self):
        cloudformation = self.account.client("cloudformation")
        return cloudformation.describe_stacks(StackName=self.stack)["Stacks"][0]

    def outputs(self):
        return {each["OutputKey"]: each["OutputValue"] for each in self.described()["Outputs"]}

    def client(self):
        return EntitlementsClient(
            self.stack, ttl=0, timeout=CALL_TIMEOUT, session=self.account.session
        )

    def buy(self, organization_id, plan):
        """Register the organization, pay in Checkout, and deliver the events to the gateway."""
        earlier = set(self.stripe.sessions)
        self.client().register(organization_id)
        # Invoke billing directly, because the current client sends fields that the last release
        # refuses.
        request = {"action": "checkout", "organization_id": organization_id, "plan": plan}
        request["success_url"] = "https://app.example.com/paid"
        invoke(self.account.client("lambda"), f"{self.stack}-billing", request)
        (session_id,) = self.stripe.sessions.keys() - earlier
        for event in buyer.pay(self.stripe, session_id):
            reply = self.deliver(event)
            assert reply.status_code == 200, reply.text

    def deliver(self, event, secret=None):
        """Sign the event and post it to the endpoint that `connect` created.

        The secret comes from Secrets Manager by default, because the simulator does not keep it.
        """
        (endpoint,) = self.stripe.webhook_endpoints
        body = json.dumps(event)
        headers = {
            "Content-Type": "application/json",
            "Stripe-Signature": sign(body, secret or self._signing_secret()),
        }
        url = self.account.gateway(endpoint["url"])
        return requests.post(url, body, headers=headers, timeout=CALL_TIMEOUT)

    def _signing_secret(self):
        arn = self.outputs()["StripeSigningSecretArn"]
        return self.account.client("secretsmanager").get_secret_value(SecretId=arn)["SecretString"]
