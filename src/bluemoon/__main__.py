from bluemoon.cli.main import main

main()
