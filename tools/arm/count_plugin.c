/* A plugin for qemu-user that counts the visits to each block of code, in all threads.
 * `-plugin count_plugin.so,folder=DIR` keeps them in DIR/PID.counts, which may be read while the program runs,
 * and leaves DIR/PID.maps at the exit. tools/arm/meter.py reads both. */
#define _POSIX_C_SOURCE 200809L
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

/* Version 1 of QEMU's interface, for which Debian 12 ships no header. */
struct qemu_plugin_tb;
struct qemu_plugin_insn;
typedef void syscall_callback(uint64_t, unsigned, int64_t, int64_t);
void qemu_plugin_register_vcpu_tb_trans_cb(uint64_t id, void (*callback)(uint64_t, struct qemu_plugin_tb *));
void qemu_plugin_register_vcpu_syscall_ret_cb(uint64_t id, syscall_callback *callback);
void qemu_plugin_register_atexit_cb(uint64_t id, void (*callback)(uint64_t, void *), void *data);
void qemu_plugin_register_vcpu_tb_exec_inline(struct qemu_plugin_tb *tb, int operation, void *counter, uint64_t step);
size_t qemu_plugin_tb_n_insns(const struct qemu_plugin_tb *tb);
struct qemu_plugin_insn *qemu_plugin_tb_get_insn(const struct qemu_plugin_tb *tb, size_t index);
void *qemu_plugin_insn_haddr(const struct qemu_plugin_insn *instruction);
enum { INLINE_ADD = 0 };
int qemu_plugin_version = 1;

enum { MOST_BLOCKS = 1 << 22 };

static struct {
    _Atomic uint64_t used, system_calls;
    struct {
        uint64_t host_address, instructions, visits;
    } blocks[MOST_BLOCKS];
} *counts;
static const char *folder;

static int create(const char *suffix) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%d.%s", folder, getpid(), suffix);
    return open(path, O_RDWR | O_CREAT | O_TRUNC, 0644);
}

/* The addition is not atomic. With a counter for each block, two threads seldom meet in one. */
static void on_translation(uint64_t id, struct qemu_plugin_tb *tb) {
    (void)id;
    uint64_t index = counts->used++;
    if (index >= MOST_BLOCKS) abort();
    counts->blocks[index].host_address = (uintptr_t)qemu_plugin_insn_haddr(qemu_plugin_tb_get_insn(tb, 0));
    counts->blocks[index].instructions = qemu_plugin_tb_n_insns(tb);
    qemu_plugin_register_vcpu_tb_exec_inline(tb, INLINE_ADD, &counts->blocks[index].visits, 1);
}

static void on_system_call(uint64_t id, unsigned thread, int64_t number, int64_t result) {
    (void)id, (void)thread, (void)number, (void)result;
    counts->system_calls++;
}

static void on_exit_save_maps(uint64_t id, void *data) {
    (void)id, (void)data;
    int from = open("/proc/self/maps", O_RDONLY), to = create("maps");
    char text[4096];
    for (ssize_t size; (size = read(from, text, sizeof text)) > 0;)
        if (write(to, text, (size_t)size) != size) abort();
}

int qemu_plugin_install(uint64_t id, const void *info, int argc, char **argv) {
    (void)info;
    if (argc != 1 || strncmp(argv[0], "folder=", strlen("folder="))) return 1;
    folder = strdup(argv[0] + strlen("folder="));
    int file = create("counts");
    if (file < 0 || ftruncate(file, sizeof *counts)) return 1;
    counts = mmap(NULL, sizeof *counts, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    close(file);
    if (counts == MAP_FAILED) return 1;
    qemu_plugin_register_vcpu_tb_trans_cb(id, on_translation);
    qemu_plugin_register_vcpu_syscall_ret_cb(id, on_system_call);
    qemu_plugin_register_atexit_cb(id, on_exit_save_maps, NULL);
    return 0;
}
