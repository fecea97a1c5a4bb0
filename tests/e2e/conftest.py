import shutil

import pytest


@pytest.fixture
def folder(tmp_path):
    """For `entitlements dev`, which as root keeps its database elsewhere and links to it."""
    yield tmp_path
    link = tmp_path / ".entitlements" / "postgres"
    if link.is_symlink():
        shutil.rmtree(link.resolve())
