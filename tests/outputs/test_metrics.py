import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from cu_receiver.outputs.jammers import as_entry
from cu_receiver.outputs.metrics import LABELLED_METRICS, MetricsServer
from tests.outputs.reports import jammer_of


def test_each_jammer_has_its_own_labels_and_what_is_unknown_is_left_out():
    jammers = [jammer_of("ofdm", 100.0), jammer_of("pulsed", duty=0.15), jammer_of("ofdm", 10.0)]
    status = {key: {} for key, _, _ in LABELLED_METRICS.values()}
    status["interference"] = [as_entry(jammer, None) for jammer in jammers]
    server = MetricsServer(("127.0.0.1", 0), lambda: status)
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(server.url) as reply:
            families = text_string_to_metric_families(reply.read().decode())
    finally:
        server.close()
    values = {
        (sample.name.removeprefix("cu_receiver_jammer_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }
    assert (values["power_db", "ofdm", "1"], values["power_db", "ofdm", "2"]) == (20, 10)
    assert values["duty_ratio", "pulsed", "1"] == 0.15
    assert "over_uav_db" not in {name for name, *_ in values}
