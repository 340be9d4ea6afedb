"""Makes `python -m ssicd` do the same as the `ssicd` command."""

from ssicd.cli.main import main

main()
