/* SHA-256 (FIPS 180-4) on vectors. Included by lanes.h. */
#include "sha256_base.h"

enum { SHA256_LANES = VECTOR_BYTES / 4 };
typedef uint32_t v32 __attribute__((vector_size(VECTOR_BYTES)));

INLINE v32 ror32(v32 x, unsigned bits)
{
    return x >> bits | x << (32 - bits);
}

INLINE void sha256_start(v32 state[8])
{
    UNROLLED for (unsigned k = 0; k < 8; k++)
        state[k] = (v32){0} + SHA256_START[k];
}

/* Overwrites the block `w` with the end of its schedule. */
INLINE void sha256_compress(v32 state[8], v32 w[16])
{
    v32 a = state[0], b = state[1], c = state[2], d = state[3];
    v32 e = state[4], f = state[5], g = state[6], h = state[7];

    UNROLLED for (unsigned t = 0; t < 64; t++) {
        if (t >= 16) {
            v32 x = w[(t - 15) % 16], y = w[(t - 2) % 16];
            w[t % 16] += (ror32(x, 7) ^ ror32(x, 18) ^ x >> 3) + w[(t - 7) % 16]
                         + (ror32(y, 17) ^ ror32(y, 19) ^ y >> 10);
        }
        v32 t1 = h + SHA256_K[t] + w[t % 16] + (g ^ (e & (f ^ g)))
                 + (ror32(e, 6) ^ ror32(e, 11) ^ ror32(e, 25));
        v32 t2 = ((a & b) | (c & (a | b))) + (ror32(a, 2) ^ ror32(a, 13) ^ ror32(a, 22));
        h = g, g = f, f = e, e = d + t1;
        d = c, c = b, b = a, a = t1 + t2;
    }
    state[0] += a, state[1] += b, state[2] += c, state[3] += d;
    state[4] += e, state[5] += f, state[6] += g, state[7] += h;
}

/* A step is one block. Words 0 to 4 hold I and q; as they never change, the compiler computes their rounds
 * once, outside the loop. Word 5 holds i, j and the value's first byte, so the value lies one byte off the
 * word boundaries, and the last byte of word `last` is the start of the padding. */
INLINE void sha256_advance_n(struct chain *const chains[], const unsigned n, unsigned steps)
{
    const unsigned last = 5 + n / 4;
    uint32_t words[14][SHA256_LANES];
    v32 block[16] = {0};

    for (unsigned lane = 0; lane < SHA256_LANES; lane++)
        UNROLLED for (unsigned k = 0; k <= last; k++)
            words[k][lane] = load_be32(chains[lane], k);
    UNROLLED for (unsigned k = 0; k <= last; k++)
        memcpy(&block[k], words[k], sizeof(v32));
    block[last] = (block[last] & 0xffffff00) | 0x80;
    block[15] += 8 * (23 + n);

    while (steps--) {
        v32 digest[8], w[16];
        UNROLLED for (unsigned k = 0; k < 16; k++)
            w[k] = block[k];
        sha256_start(digest);
        sha256_compress(digest, w);
        block[5] = (block[5] & 0xffff0000) | ((block[5] + 0x100) & 0xff00) | digest[0] >> 24;
        UNROLLED for (unsigned k = 6; k < last; k++)
            block[k] = digest[k - 6] << 8 | digest[k - 5] >> 24;
        block[last] = digest[last - 6] << 8 | 0x80;
    }

    UNROLLED for (unsigned k = 5; k <= last; k++)
        memcpy(words[k], &block[k], sizeof(v32));
    for (unsigned lane = 0; lane < SHA256_LANES; lane++)
        UNROLLED for (unsigned k = 5; k <= last; k++)
            store_be32(chains[lane], k, words[k][lane]);
}

static TARGET void sha256_hash(const uint8_t *messages, size_t size, unsigned count, unsigned n,
                               uint8_t *digests)
{
    v32 state[8], w[16] = {0};

    sha256_start(state);
    for (size_t at = 0; at < size + MIN_PADDING; at += 64) {
        for (unsigned lane = 0; lane < count; lane++) {
            uint8_t block[64];
            padded_block(block, messages + lane * size, size, at);
            UNROLLED for (unsigned k = 0; k < 16; k++)
                w[k][lane] = load_be32(block, k);
        }
        sha256_compress(state, w);
    }
    for (unsigned lane = 0; lane < count; lane++)
        for (unsigned k = 0; k < n / 4; k++)
            store_be32(digests + lane * n, k, state[k][lane]);
}
