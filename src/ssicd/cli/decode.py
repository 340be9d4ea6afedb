import sys
from contextlib import ExitStack
from pathlib import Path

import click

from ssicd.cli.options import FILE, format_option, listing, progress, refuse_to_overwrite, sample_rate_option
from ssicd.links.capture import RADIOTAP, new_capture
from ssicd.links.playback import Playback
from ssicd.wifi import radiotap
from ssicd.wifi.frames import Frame, HardFrame
from ssicd.wifi.ofdm import SAMPLE_RATE


def _json_line(frame: Frame) -> str:
    # By hand, as json.dumps would take a tenth of the whole decoding to look for quotes in the hex.
    heard, verdict = frame.reception, "true" if isinstance(frame, HardFrame) else "false"
    return (
        f'{{"time": {heard.start / SAMPLE_RATE:.8f}, "rate": "{heard.rate.name}", '
        f'"snr_db": {heard.snr_db:.1f}, "offset_hz": {int(heard.offset_hz)}, '
        f'"fcs_ok": {verdict}, "psdu": "{frame.mpdu.hex()}"}}\n'
    )


def _text_line(frame: Frame) -> str:
    heard, verdict = frame.reception, "good" if isinstance(frame, HardFrame) else "damaged"
    return (
        f"{heard.start / SAMPLE_RATE:11.6f} s  {heard.rate.name:>13}  {heard.snr_db:5.1f} dB  "
        f"{len(frame.mpdu):5} bytes  {verdict:7}  to {frame.mpdu[4:10].hex(':')}\n"
    )


@click.command()
@click.argument("file", type=FILE)
@format_option
@sample_rate_option
@click.option("--json", "as_json", is_flag=True, help="A line of JSON for each MPDU.")
@click.option("-o", "--output", type=FILE, help="Also write a radiotap pcap, for Wireshark.")
def decode(
    file: Path, sample_format: str | None, sample_rate: float | None, as_json: bool, output: Path | None
) -> None:
    """List every 802.11 frame in a recording: SigMF, or raw samples."""
    playback = Playback(file, sample_format, sample_rate)
    refuse_to_overwrite(output, file, playback.path)
    line = _json_line if as_json else _text_line
    with ExitStack() as stack:
        capture = output and stack.enter_context(new_capture(output, RADIOTAP))
        show_done = stack.enter_context(progress(file.name, playback.size))
        for frames in playback.batches():
            sys.stdout.write("".join(map(line, frames)))
            if capture:
                for frame in frames:
                    header = radiotap.reception_header(frame.reception, isinstance(frame, HardFrame))
                    capture.write(frame.reception.start / SAMPLE_RATE, header + frame.mpdu)
            show_done(playback.position)
    sys.stdout.flush()
    click.echo(f"frames: {listing(playback.counts)}", err=True)
