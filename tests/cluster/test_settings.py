import pytest

from streamsched.settings.loading import ConfigError, load_settings

SIGN_IN = 'cluster = "nats://a"\nnode = "n"\ncluster_username = "u"\n'


def test_a_password_in_a_variable_beats_a_password_file_in_the_config(tmp_path, monkeypatch):
    (config := tmp_path / "c.toml").write_text(SIGN_IN + 'cluster_password_file = "f"')
    monkeypatch.setenv("STREAMSCHED_CLUSTER_PASSWORD", "secret")
    settings = load_settings(config)
    assert settings.cluster_password.get_secret_value() == "secret"
    assert settings.cluster_password_file is None


def test_both_in_one_place_are_refused(tmp_path):
    both = 'cluster_password_file = "f"\ncluster_password = "p"'
    (config := tmp_path / "c.toml").write_text(SIGN_IN + both)
    with pytest.raises(ConfigError, match="cluster_password or cluster_password_file, not both"):
        load_settings(config)
