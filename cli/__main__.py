from mppilab.cli.app import main

main()
