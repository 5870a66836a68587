// Prints the kernel's own word on whether the loader ignores LD_PRELOAD for this process.

#include <stdio.h>
#include <sys/auxv.h>

int main(void) { puts(getauxval(AT_SECURE) != 0 ? "secure" : "plain"); }
