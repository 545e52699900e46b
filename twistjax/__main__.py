from _twistjax_command import main

main()
