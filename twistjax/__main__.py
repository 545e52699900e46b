from twistjax._command import main

main()
