from mobs_cli.cli.main import main

main()
