"""The commands: each reads its flags, calls the library and prints. `_twistjax_command` declares the flags."""
