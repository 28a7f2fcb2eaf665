from gnlr.cli import main

main()
