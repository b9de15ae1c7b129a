"""Ways to run a program: native code through LLVM, or plain Python."""
