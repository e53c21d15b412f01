/* Where the example's readings come from and its results go. A board supplies these. */
#ifndef PORT_H
#define PORT_H

#include <stddef.h>

/* Waits for `size` bytes. Returns 0 if no more will come. */
int port_read(void *bytes, size_t size);

void port_write(const void *bytes, size_t size);

#endif
