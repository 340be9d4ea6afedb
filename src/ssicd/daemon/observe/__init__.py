"""What a running node shows of itself.

Start with status.py, which builds the status object. control.py serves that to `ssicd status`, and metrics.py
to Prometheus. delays.py keeps the recovery delays, advice.py warns of likely mistakes in the configuration,
and logs.py formats log lines and limits their rate.

A VCI is the identifier of a virtual connection. ssicd.daemon explains the other terms.
"""
