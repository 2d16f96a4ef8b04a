/* A kernel is SHA-256 and SHAKE256 for one instruction set, each hashing several inputs side by side. */
#ifndef LEAFSIGN_KERNEL_H
#define LEAFSIGN_KERNEL_H

#include <stddef.h>
#include <stdint.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "leafsign's kernel needs a little-endian processor"
#endif

enum { MAX_LANES = 16, MAX_N = 32 };

/* The input of one chain step, byte for byte, and one spare byte that rounds it to whole words. */
struct chain {
    uint8_t I[16], q[4], i[2], j, value[MAX_N], spare;
};
_Static_assert(sizeof(struct chain) == 56, "a chain has no padding");

/* n, the size of a digest, is 24 or 32. */
struct hasher {
    unsigned lanes;
    /* `steps` times, for each of `lanes` chains: value = H(I || q || i || j || value), then j += 1 mod 256.
     * This is the only hashing that sees a secret. */
    void (*advance)(struct chain *const chains[], unsigned n, unsigned steps);
    /* The digests of `count` <= `lanes` messages of `size` bytes. Both lie end to end. */
    void (*hash)(const uint8_t *messages, size_t size, unsigned count, unsigned n, uint8_t *digests);
};

struct kernel {
    const char *name;
    struct hasher sha256, shake256;
};

extern const struct kernel kernel_avx512, kernel_shani, kernel_avx2, kernel_portable;

/* The kernels that this processor runs, fastest first; NULL past the last. */
const struct kernel *kernel_at(unsigned index);

#endif
