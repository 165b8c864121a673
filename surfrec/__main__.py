from surfrec.cli import main

main()
