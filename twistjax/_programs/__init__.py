"""Reading a system's traced equations, and compiling and keeping the programs that use them."""
