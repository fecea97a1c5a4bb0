"""What `sam build` refuses, and what it notices."""

import pytest

from tests.support.builds import buildable_copy, run, sam_build
from tests.support.command import COMMAND

pytestmark = pytest.mark.release

RESTRICTIVE_UV_SETTINGS = """
[tool.uv]
find-links = ["./wheels"]
exclude-newer = "2020-01-01"
constraint-dependencies = ["pydantic<2"]
"""


def test_a_mistake_in_the_catalog_or_a_ca_file_fails_the_build(tmp_path):
    source = buildable_copy(tmp_path)
    (source / "layers/shared/rds.pem").write_text("<html>Not found</html>")
    with pytest.raises(AssertionError, match=r"rds\.pem: holds no certificate"):
        sam_build(source)
    catalog = source / "layers/shared/entitlements/catalog.toml"
    catalog.write_text('[plans.free]\n[plans.pro]\nlookup_key = ["pro"]\n')
    with pytest.raises(AssertionError, match=r"catalog\.toml: line 3: plans\.pro\.lookup_key: no"):
        sam_build(source)


def test_a_cached_build_has_a_new_migration_and_a_new_catalog(tmp_path):
    source = buildable_copy(tmp_path)
    sam_build(source, "--cached")
    (source / "schema/0099_new.sql").write_text("SELECT")
    (source / "catalog.toml").write_text("[plans.free]\n")
    package = sam_build(source, "--cached") / "SharedLayer/python/entitlements"
    assert (package / "schema/0099_new.sql").exists()
    assert not (package / "database-ca.pem").exists()
    assert (package / "catalog.toml").read_text() == "[plans.free]\n"


def test_a_teams_uv_settings_and_its_folder_do_not_change_the_build(tmp_path, monkeypatch):
    def built(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for command in (["init"], ["deploy", "--build-only"]):
            run(COMMAND, *command, cwd=folder)
        files = (path for path in (folder / ".entitlements/build").rglob("*") if path.is_file())
        return {path.relative_to(folder): hash(path.read_bytes()) for path in files}

    plain = built(tmp_path / "plain")
    (tmp_path / "pyproject.toml").write_text(RESTRICTIVE_UV_SETTINGS)
    (tmp_path / "wheels").mkdir()
    (tmp_path / "config/uv").mkdir(parents=True)
    (tmp_path / "config/uv/uv.toml").write_text('exclude-newer = "2020-01-01"')
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.setenv("UV_EXCLUDE_NEWER", "2020-01-01")
    other = built(tmp_path / "a team/deploy")
    assert [path for path in plain | other if plain.get(path) != other.get(path)] == []
