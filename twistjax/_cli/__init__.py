"""The commands: each reads its flags, calls the library and prints. `twistjax._command` declares the flags."""
