from twistjax._cli.app import main

main()
