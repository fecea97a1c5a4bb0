"""Which credentials, account and region a deploy uses."""

import hashlib
import json
import subprocess
import tomllib

import pytest

from tests.support.command import COMMAND, entitlements

ACCOUNT = "123456789012"  # moto's


@pytest.fixture
def write_aws_config(project, monkeypatch):
    def write(text):
        (project / "config").write_text(text)
        monkeypatch.setenv("AWS_CONFIG_FILE", str(project / "config"))
        monkeypatch.setenv("HOME", str(project))

    return write


def test_another_account_is_refused_by_every_command_once_the_file_has_one(project, deploy):
    said, given = deploy("--yes", settings="")
    assert (f'Add `account = "{ACCOUNT}"`' in said, bool(given)) == (True, True)
    assert "Add `account" not in deploy("--yes", settings=f"account = {ACCOUNT}")[0]
    said, given = deploy("--yes", settings='account = "000000000001"')
    assert (f"your credentials are for {ACCOUNT}" in said, given) == (True, None)
    for command in ("destroy", "outputs", "connect", "doctor"):
        assert (
            "000000000001" in entitlements(command, "--stack", "entitlements", cwd=project).stderr
        )


def test_aws_region_comes_before_aws_default_region(project, deploy, monkeypatch):
    monkeypatch.setenv("AWS_REGION", "eu-west-1")
    deploy(typed="\nn\ndev\n\n\ny\n")
    saved = tomllib.loads((project / "entitlements.toml").read_text())
    assert saved["entitlements"]["region"] == "eu-west-1"


def test_an_sso_profile_that_is_not_logged_in_says_so(deploy, write_aws_config):
    write_aws_config(
        "[profile work]\nsso_session = s\nsso_account_id = 1\nsso_role_name = r\n"
        "[sso-session s]\nsso_region = us-east-1\nsso_start_url = http://127.0.0.1:1/start\n"
    )
    assert "aws sso login --profile work" in deploy("--yes", "--profile", "work", settings="")[0]


def test_the_credentials_of_aws_login_work(project, deploy, write_aws_config, monkeypatch):
    session = f"arn:aws:iam::{ACCOUNT}:user/me"
    write_aws_config(f"[profile work]\nlogin_session = {session}\n")
    monkeypatch.setenv("AWS_LOGIN_CACHE_DIRECTORY", str(project))
    assert "AWS is not set up" in deploy("--yes", "--profile", "work", settings="")[0]
    token = {"accessKeyId": "a", "secretAccessKey": "s", "sessionToken": "t", "accountId": ACCOUNT}
    cached = {"accessToken": token | {"expiresAt": "2099-01-01T00:00:00Z"}}
    cached |= dict.fromkeys(("refreshToken", "dpopKey", "clientId"), "unused")
    (project / f"{hashlib.sha256(session.encode()).hexdigest()}.json").write_text(
        json.dumps(cached)
    )
    assert deploy("--yes", "--profile", "work")[1]


def test_an_mfa_code_is_asked_for_once_and_sam_gets_the_credentials(project, write_aws_config):
    write_aws_config(
        "[profile base]\naws_access_key_id = a\naws_secret_access_key = s\n[profile work]\n"
        f"source_profile = base\nrole_arn = arn:aws:iam::{ACCOUNT}:role/deployer\n"
        "mfa_serial = serial-123\n"
    )
    with (project / "sam").open("a") as sam:
        sam.write(f"env > {project}/env")
    done = subprocess.run(
        [COMMAND, "deploy", "--profile", "work"],
        input="123456\neu-west-1\nn\ndev\n\n\ny\n",
        cwd=project,
        capture_output=True,
        text=True,
        start_new_session=True,  # without a terminal, the code is read from standard input
    )
    assert (done.returncode, done.stderr.count("Enter MFA code")) == (0, 1), done.stderr
    assert "--profile" not in (project / "deploy.log").read_text()
    assert "AWS_ACCESS_KEY_ID=ASIA" in (project / "env").read_text()
