import pytest

from ssicd.config.model import UhdReceiver
from ssicd.sdr import usrp


def receiver(args, port=0, **more):
    return UhdReceiver(device="uhd", args=args, ports=[port], **(more or {"channel": 1}))


@pytest.mark.parametrize(
    ("receivers", "cause"),
    [
        ([receiver("serial=1"), receiver("type=b200, serial=1", channel=6)], "port 0 of serial=1 is taken"),
        ([receiver("type=b200"), receiver("type=b200", 1, channel=6)], "share one oscillator"),
        (
            [receiver("addr=a,product=n310", 2), receiver("addr=a,product=n310", 3, channel=6)],
            "one oscillator",
        ),
        ([receiver("addr=a"), receiver("addr=a,master_clock_rate=2e8", 1)], "other `args`"),
        ([receiver("product=B205mini", 1)], "no port 1"),
        ([receiver("type=b200", frequency=6.1e9)], "up to 6 GHz"),
        ([receiver("type=x300,addr=a"), receiver("addr=a, type=x300", 1, channel=6)], None),
        ([receiver("addr=a,product=n310"), receiver("addr=a,product=n310", 2, channel=6)], None),
        ([receiver("type=b200"), receiver("type=b200", channel=6)], None),  # each takes one that is free
    ],
)
def test_what_no_device_can_do(receivers, cause):
    problems = [text for _, text in usrp.impossibilities({(n,): one for n, one in enumerate(receivers)})]
    assert [cause in text for text in problems] == [True] * bool(cause)


@pytest.mark.parametrize(
    ("args", "is_usb"), [("", True), ("serial=1", True), ("addr=a", False), ("type=x300", False)]
)
def test_only_what_may_be_on_usb_gets_more_transfers(args, is_usb):
    assert ("num_recv_frames=512" in usrp.device_args(receiver(args))) == is_usb


@pytest.mark.parametrize(
    ("vendor", "mode", "told"), [("2500", 0o664, 1), ("2500", 0o666, 0), ("046d", 0o664, 0)]
)
def test_a_b205mini_that_udev_has_left_to_root(tmp_path, vendor, mode, told):
    device, node = tmp_path / "sys/bus/usb/devices/2-1", tmp_path / "dev/bus/usb/002/013"
    device.mkdir(parents=True), node.parent.mkdir(parents=True), node.touch(), node.chmod(mode)
    for name, value in {"idVendor": vendor, "idProduct": "0022", "busnum": 2, "devnum": 13}.items():
        (device / name).write_text(f"{value}\n")
    assert ['ATTRS{idProduct}=="0022"' in text for text in usrp.closed_to_others(tmp_path)] == [True] * told
