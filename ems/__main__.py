from ems.cli import main

main()
