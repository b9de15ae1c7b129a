"""A program as LLVM IR, for one run or for several in the lanes of each instruction."""
