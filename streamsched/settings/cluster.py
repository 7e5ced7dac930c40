"""Where the NATS cluster is, and how to sign in to it. docs/cluster.md explains each key."""

from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, SecretStr, field_validator, model_validator

from streamsched.protocol.limits import Nanoseconds, SettingsModel, duration
from streamsched.protocol.times import SECOND_NS
from streamsched.settings.addresses import join_address, split_address, url_list
from streamsched.settings.credentials import has_password

_NATS_PORT = 4222


class ClusterSettings(SettingsModel):
    """With `cluster` empty, the service is a single node."""

    cluster: Annotated[tuple[str, ...], BeforeValidator(url_list)] = ()
    cluster_username: str | None = None
    cluster_password: SecretStr | None = None
    cluster_password_file: Path | None = None
    cluster_ca_file: Path | None = None
    cluster_cert_file: Path | None = None
    cluster_key_file: Path | None = None
    cluster_replicas: int = Field(default=3, ge=1, le=5)
    cluster_shards: int = Field(default=4, ge=1, le=64)
    cluster_lease_ns: Nanoseconds = duration("cluster_lease", "3s")

    @field_validator("cluster")
    @classmethod
    def _normalise_cluster(cls, urls: tuple[str, ...]) -> tuple[str, ...]:
        normal = tuple(dict.fromkeys(map(_normalise, urls)))
        if len({urlsplit(url).scheme for url in normal}) > 1:
            raise ValueError("use tls:// for every NATS server, or for none")
        return normal

    @field_validator("cluster_lease_ns")
    @classmethod
    def _check_lease(cls, lease_ns: int) -> int:
        if not SECOND_NS <= lease_ns <= 600 * SECOND_NS:
            raise ValueError("must lie between 1s and 10m")
        return lease_ns

    @model_validator(mode="after")
    def _check_cluster_combinations(self) -> Self:
        signs_in = has_password(self.cluster_password, self.cluster_password_file, "cluster_")
        if signs_in != bool(self.cluster_username):
            raise ValueError(
                "cluster_username goes together with cluster_password or cluster_password_file"
            )
        if self.cluster_key_file and not self.cluster_cert_file:
            raise ValueError("cluster_key_file needs cluster_cert_file")
        if (self.cluster_ca_file or self.cluster_cert_file) and not uses_tls(self):
            raise ValueError("cluster_ca_file and cluster_cert_file need tls:// cluster addresses")
        return self


def uses_tls(settings: ClusterSettings) -> bool:
    return any(url.startswith("tls://") for url in settings.cluster)


def mqtt_listeners(settings: ClusterSettings) -> tuple[str, ...]:
    """The brokers to use when none is given: the NATS servers themselves, on MQTT's usual port."""
    scheme, port = ("mqtts", 8883) if uses_tls(settings) else ("mqtt", 1883)
    hosts = dict.fromkeys(urlsplit(url).hostname or "" for url in settings.cluster)
    return tuple(f"{scheme}://{join_address(host, port)}" for host in hosts)


def _normalise(text: str) -> str:
    """Errors never quote the address, which may hold a secret."""
    if "@" in text:
        raise ValueError(
            "keep credentials out of the address: set cluster_username, and cluster_password or "
            "cluster_password_file"
        )
    try:
        url = urlsplit(text if "://" in text else f"nats://{text}")
        address = join_address(url.hostname or "", _NATS_PORT if url.port is None else url.port)
        _, port = split_address(address)
        extras = url.path.strip("/") or url.query or url.fragment
        if port and url.scheme in ("nats", "tls") and not extras:
            return f"{url.scheme}://{address}"
    except ValueError:
        pass
    raise ValueError("a NATS server is nats://HOST:4222, or tls://HOST:4222 with TLS")
