/* The port on a hosted system: standard input and output. */
#include "port.h"

#include <stdio.h>
#include <stdlib.h>

int port_read(void *bytes, size_t size) { return fread(bytes, size, 1, stdin) == 1; }

void port_write(const void *bytes, size_t size)
{
    if (fwrite(bytes, size, 1, stdout) != 1 || fflush(stdout) != 0)
        exit(EXIT_FAILURE);
}
