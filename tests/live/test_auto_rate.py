import pytest
from support import ssicd

from ssicd.channel.path import PathModel
from ssicd.testbed import traffic
from ssicd.testbed.nodes import wait_until
from ssicd.wifi.phy.formats.rates import RATES


def pairs(host):
    return host.status()["connections"][0]["pairs"]


@pytest.mark.parametrize("radios", [True, False])
def test_the_rate_follows_the_snr_down_and_up_while_the_target_holds(bed, radios, tmp_path):
    bed.open_air([PathModel(25)] * 2, "auto", seed=1, monitor=True, radios=radios)
    bed.b.config["connections"][0]["max_failure_rate"] = 0.05
    bed.start()
    wait_until(lambda: all(pair["auto_rate"]["state"] == "following" for pair in pairs(bed.a)), "reports")
    rates, lost = [], 0
    for snr_db in (25, 13, 7, 25):
        bed.change_air(snr_db=snr_db)
        lost += 150 - traffic.udp(bed.a, bed.b, 150, 60).delivered
        rates.append(RATES[pairs(bed.b)[0]["rate"]].mbps)
    assert rates[0] > rates[1] > rates[2] and rates[1] >= 18 and rates[3] > rates[1], rates
    assert lost <= 0.05 * 600
    assert "Sending on a1 at" in ssicd("status", "-c", bed.a.config_path).stdout
    plot = ssicd("status", "-c", bed.b.config_path, "--plot", tmp_path / "p.png", status=int(not radios))
    if radios:
        assert sum(pairs(bed.b)[0]["channel"]["snr_db"]) / 52 == pytest.approx(25.9, abs=1.5)
        assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    else:
        assert "nothing to plot" in plot.stderr


def test_without_reports_or_with_a_deaf_card_it_falls_back_and_says_so(bed):
    bed.a.config["nics"]["a1"]["rate"] = bed.a.config["nics"]["a2"]["rate"] = "auto"
    bed.open_air([PathModel(25)] * 2, "36", seed=1, monitor=True)
    bed.start()
    wait_until(lambda: "the card ignores the rate" in bed.a.log_path.read_text(), "the warning")
    assert traffic.udp(bed.a, bed.b, 20, 100).delivered == 20
    assert pairs(bed.a)[0]["auto_rate"] == {"state": "ignored by the card", "rate": "6"}
    bed.b.stop()
    wait_until(
        lambda: "falling back to the rate 6, as the peer sends no reports" in bed.a.log_path.read_text(),
        "the warning",
    )


def test_a_card_stuck_at_the_lowest_rate_is_noticed_once_packets_flow(bed):
    bed.a.config["nics"]["a1"]["rate"] = bed.a.config["nics"]["a2"]["rate"] = "auto"
    bed.open_air([PathModel(25)] * 2, "6", seed=1, monitor=True)
    bed.start()

    def warned():
        assert traffic.udp(bed.a, bed.b, 30, 30).delivered == 30
        return "the card ignores the rate" in bed.a.log_path.read_text()

    wait_until(warned, "the warning")


@pytest.mark.parametrize(("ladder", "top"), [("auto-mcs", "mcs7"), ("auto-ldpc", "mcs7-ldpc")])
def test_the_802_11n_ladders_are_climbed_to_the_top(bed, ladder, top):
    bed.open_air([PathModel(35)] * 2, ladder, seed=1, monitor=True)
    bed.start()

    def at_the_top():
        assert traffic.udp(bed.a, bed.b, 30, 60).delivered == 30
        return pairs(bed.b)[0]["rate"] == top

    wait_until(at_the_top, "the fastest rate")
