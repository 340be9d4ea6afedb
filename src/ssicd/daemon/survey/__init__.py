"""`ssicd check --listen`: what a configuration's radios and cards hear in a few seconds.

listening.py gathers the facts, and findings.py judges them.
"""
