"""Metrics for Prometheus. The keeper does the counting, so only the latencies start afresh with a new front."""

from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any

from prometheus_client import Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from leafsignd.boundary.signing import Count

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5, 10, 60)
_GAUGES = {"lease_remaining": "Signatures left in the lease.", "key_remaining": "Signatures left in the key."}
_COUNTERS = {
    "signatures": ("Signatures made.", "key"),
    "replays": ("Retries given their first answer.", "key"),
    "refusals": ("Requests refused.", "code"),
}


class Metrics:
    def __init__(self) -> None:
        self.latency = Histogram(
            "leafsign_sign_seconds", "From a request's headers to its reply.", buckets=_BUCKETS, registry=None
        )

    def text(self, status: dict[str, Any], counts: Sequence[Count]) -> bytes:
        collector: Any = SimpleNamespace(collect=lambda: self._families(status, counts))
        return generate_latest(collector)

    def _families(self, status: dict[str, Any], counts: Sequence[Count]) -> Iterator[Metric]:
        yield GaugeMetricFamily("leafsign_locked", "1 while no key is unlocked.", int(status["locked"]))
        if witness := status["witness"]:
            meaning = "0 while signing is refused for want of the witness."
            yield GaugeMetricFamily("leafsign_witness_available", meaning, int(not witness["problem"]))
        for name, meaning in _GAUGES.items():
            gauge = GaugeMetricFamily(f"leafsign_{name}", meaning, labels=["key"])
            for key in status["keys"]:
                gauge.add_metric([key["name"]], key[name])
            yield gauge
        for kind, (meaning, label) in _COUNTERS.items():
            counter = CounterMetricFamily(f"leafsign_{kind}", meaning, labels=[label])
            for count in counts:
                if count.kind == kind:
                    counter.add_metric([count.name], count.value)
            yield counter
        yield from self.latency.collect()
