/* The port on a bare Cortex-M4F: start-up, and files on the debugger's host by semihosting. */
#include "port.h"

#include <stdint.h>
#include <string.h>

enum { SYS_OPEN = 0x01, SYS_WRITE = 0x05, SYS_READ = 0x06, SYS_EXIT = 0x18 };
enum { READ_BINARY = 1, WRITE_BINARY = 5, EXIT_DONE = 0x20026, EXIT_ERROR = 0x20023 };
#define CPACR (*(volatile uint32_t *)0xE000ED88u)
#define FPU_ACCESS (0xFu << 20)
#define STACK_PAINT 0xA5C3A5C3u

/* From cortex_m4f.ld. */
extern uint32_t data_image[], data_start[], data_end[], bss_start[], bss_end[], stack_bottom[], stack_top[];

int main(void);
void reset(void);

static uintptr_t readings, results;

static uintptr_t host(uintptr_t operation, uintptr_t argument)
{
    register uintptr_t r0 __asm__("r0") = operation, r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static uintptr_t host_file(uintptr_t operation, uintptr_t first, uintptr_t second, uintptr_t third)
{
    uintptr_t arguments[] = {first, second, third};
    return host(operation, (uintptr_t)arguments);
}

static uintptr_t open_file(const char *name, uintptr_t mode)
{
    return host_file(SYS_OPEN, (uintptr_t)name, mode, strlen(name));
}

static void fail(void)
{
    for (;;)
        host(SYS_EXIT, EXIT_ERROR);
}

int port_read(void *bytes, size_t size) { return host_file(SYS_READ, readings, (uintptr_t)bytes, size) == 0; }

void port_write(const void *bytes, size_t size)
{
    if (host_file(SYS_WRITE, results, (uintptr_t)bytes, size) != 0)
        fail();
}

static void report_stack(void)
{
    const uint32_t *deepest = stack_bottom;
    while (*deepest == STACK_PAINT)
        deepest++;
    uintptr_t used_bytes = (uintptr_t)stack_top - (uintptr_t)deepest;
    host_file(SYS_WRITE, open_file("stack.bin", WRITE_BINARY), (uintptr_t)&used_bytes, sizeof used_bytes);
}

void reset(void)
{
    CPACR |= FPU_ACCESS;
    __asm__ volatile("dsb\n\tisb" ::: "memory");
    memcpy(data_start, data_image, (uintptr_t)data_end - (uintptr_t)data_start);
    memset(bss_start, 0, (uintptr_t)bss_end - (uintptr_t)bss_start);
    uintptr_t in_use;
    __asm__ volatile("mov %0, sp" : "=r"(in_use));
    for (volatile uint32_t *word = stack_bottom; (uintptr_t)word < in_use; word++)
        *word = STACK_PAINT;

    readings = open_file("readings.bin", READ_BINARY);
    results = open_file("results.bin", WRITE_BINARY);
    if (readings == UINTPTR_MAX || results == UINTPTR_MAX || main() != 0)
        fail();
    report_stack();
    for (;;)
        host(SYS_EXIT, EXIT_DONE);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*reset)(void), (*nmi)(void), (*hard_fault)(void);
} vectors = {stack_top, reset, fail, fail};
