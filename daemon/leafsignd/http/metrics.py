"""Metrics for Prometheus."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from leafsignd import status
from leafsignd.service import Service

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5, 10, 60)


class Metrics(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service
        self._registry = registry = CollectorRegistry()
        registry.register(self)
        self._signatures = Counter("leafsign_signatures", "Signatures made.", ["key"], registry=registry)
        self._replays = Counter(
            "leafsign_replays", "Retries given their first answer.", ["key"], registry=registry
        )
        self._refusals = Counter("leafsign_refusals", "Requests refused.", ["code"], registry=registry)
        self._latency = Histogram(
            "leafsign_sign_seconds",
            "From a request's headers to its reply.",
            buckets=_BUCKETS,
            registry=registry,
        )

    def answered(self, key: str, replayed: bool, seconds: float) -> None:
        (self._replays if replayed else self._signatures).labels(key).inc()
        self._latency.observe(seconds)

    def refused(self, code: str) -> None:
        self._refusals.labels(code).inc()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        service = self._service
        yield GaugeMetricFamily("leafsign_locked", "1 while no key is unlocked.", int(not service.signers))
        lease = GaugeMetricFamily("leafsign_lease_remaining", "Signatures left in the lease.", labels=["key"])
        whole = GaugeMetricFamily("leafsign_key_remaining", "Signatures left in the key.", labels=["key"])
        for key in service.store.keyring.by_name.values() if service.store.keyring else ():
            for family, value in zip((lease, whole), status.remaining(service, key), strict=True):
                family.add_metric([key.name], value)
        yield from (lease, whole)

    def text(self) -> bytes:
        return generate_latest(self._registry)
