from leafsign.cli import main

main()
