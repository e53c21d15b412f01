/* CAN signals, decoded and encoded by tables that Python builds once. */
#pragma once
#include <stddef.h>
#include <stdint.h>

enum { HAL_MAX_DATA = 64 };
enum { HAL_NO_CHECKSUM, HAL_NISSAN, HAL_ORION };

/* Its lowest bit is bit `shift` of byte `byte`, and higher ones lie towards `byte + direction`. Absent if no `bits`. */
typedef struct {
    int byte, direction, shift, bits;
    int is_signed, floating;
    int whole; /* the raw value, the scale and the offset are all integers */
    double scale, offset;
} hal_field;

/* Holds if the raw value is among `keys`, or, if not `wanted`, is none of them.
   The key of an integer is its 64-bit two's complement, and that of a float the bits of its double. */
typedef struct {
    hal_field field;
    int wanted, key_count;
    const uint64_t *keys;
} hal_condition;

typedef struct {
    hal_field field;
    double lowest, highest, gain, offset;
    int condition_count;
    const hal_condition *conditions;
} hal_channel;

/* As `Run` in hal/can/layout.py. */
typedef struct {
    int quantity, limit;
    hal_field index;
    double first; /* added to the index, if there is one */
    double settle_s;
    int selector_count;
    const hal_condition *selectors;
    int channel_count;
    const hal_channel *channels;
} hal_run;

typedef struct {
    int length, bytes_needed, checksum;
    uint32_t can_id;
    hal_field counter;
    int run_count;
    const hal_run *runs;
    double woke_s, heard_s; /* From here on, decoding changes it. */
    int counting;
    uint64_t last_count;
} hal_message;

typedef struct {
    double time_s;
    int message, length;
    uint8_t data[HAL_MAX_DATA]; /* padded with zeros */
} hal_frame;

typedef struct {
    hal_message **messages;
    char *samples;
    size_t room; /* no frame is begun once more than this many bytes of `samples` are filled */
    size_t filled;
    uint64_t received, rejected, dropped; /* in the last call, like `filled` */
} hal_decoder;

/* Decodes hal_frames into packed samples, as far as there is room. Returns the bytes of `frames` used. */
size_t hal_decode(hal_decoder *decoder, const void *frames, size_t bytes);

/* An unsigned, little-endian signal of an 8-byte frame. One with a `shift` of 0 begins the next frame. */
typedef struct {
    int shift;
    double factor, lowest, step, highest_raw;
} hal_slot;

typedef struct {
    const hal_slot *slots;
    int slot_count;
    uint8_t *frames;
} hal_encoder;

/* Fills the slots, round and round, with the doubles of `values` that the ints of `places` point to. A value out of
   range saturates. A NaN, or a place outside `values`, becomes `highest_raw` + 1. */
void hal_encode(const hal_encoder *encoder, const void *values, size_t value_bytes, const void *places,
                size_t place_bytes);

uint8_t hal_crc8(uint8_t polynomial, uint8_t start, const uint8_t *bytes, int count);

/* The byte that should follow `body` in a frame. */
uint8_t hal_checksum(int kind, uint32_t can_id, const uint8_t *body, int count);
