from spa_cli.cli import main

main()
