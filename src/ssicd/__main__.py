from ssicd.cli.main import main

main()
