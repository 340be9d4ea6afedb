"""Files: recordings, which hold radio samples, and captures, which hold packets.

recording.py reads and writes samples, raw or as SigMF (the Signal Metadata Format). capture.py does the same
for pcap and pcapng. Start with playback.py, which gets the 802.11 frames out of either kind for `decode` and
`replay`. paced.py plays a recording at the speed of a live radio.
"""
