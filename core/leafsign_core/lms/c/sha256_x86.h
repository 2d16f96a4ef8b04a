/* SHA-256 on the x86 SHA extensions. Included by lanes.h.
 *
 * Here a vector holds four words of one hash. Each instruction waits for the one before, so the lanes are
 * independent hashes that take turns. Two fit in the registers; more would spill, and run slower.
 */
#include <immintrin.h>

#include "sha256_base.h"

enum { SHA256_LANES = 2 };

/* The instructions' order of the state, from the highest word down. */
struct state {
    __m128i abef, cdgh;
};

/* 16 bytes as one big-endian number, so that a byte shift moves them along the message. */
INLINE __m128i reversed(__m128i x)
{
    return _mm_shuffle_epi8(x, _mm_set_epi8(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15));
}

INLINE __m128i load_be128(const uint8_t *bytes)
{
    return reversed(_mm_loadu_si128((const __m128i *)bytes));
}

INLINE void store_be128(uint8_t *bytes, __m128i x)
{
    _mm_storeu_si128((__m128i *)bytes, reversed(x));
}

INLINE struct state sha256_start(void)
{
    const uint32_t *h = SHA256_START;
    return (struct state){_mm_set_epi32(h[0], h[1], h[4], h[5]), _mm_set_epi32(h[2], h[3], h[6], h[7])};
}

/* One block for each of `count` hashes. A block is four big-endian numbers. */
INLINE void sha256_compress(struct state state[], __m128i blocks[][4], const unsigned count)
{
    struct state s[SHA256_LANES];
    __m128i w[SHA256_LANES][4];

    UNROLLED for (unsigned lane = 0; lane < count; lane++)
        s[lane] = state[lane];
    UNROLLED for (unsigned t = 0; t < 16; t++) { /* Four rounds each. */
        UNROLLED for (unsigned lane = 0; lane < count; lane++) {
            __m128i *x = w[lane];
            if (t < 4) {
                x[t] = _mm_shuffle_epi32(blocks[lane][t], 0x1b); /* The first word lowest. */
            } else {
                __m128i sum = _mm_add_epi32(_mm_sha256msg1_epu32(x[t % 4], x[(t - 3) % 4]),
                                            _mm_alignr_epi8(x[(t - 1) % 4], x[(t - 2) % 4], 4));
                x[t % 4] = _mm_sha256msg2_epu32(sum, x[(t - 1) % 4]);
            }
            __m128i wk = _mm_add_epi32(x[t % 4], _mm_loadu_si128((const __m128i *)&SHA256_K[4 * t]));
            /* After two rounds the old abef is the new cdgh, so the halves swap, and swap back. */
            s[lane].cdgh = _mm_sha256rnds2_epu32(s[lane].cdgh, s[lane].abef, wk);
            s[lane].abef = _mm_sha256rnds2_epu32(s[lane].abef, s[lane].cdgh, _mm_shuffle_epi32(wk, 0x0e));
        }
    }
    UNROLLED for (unsigned lane = 0; lane < count; lane++) {
        state[lane].abef = _mm_add_epi32(state[lane].abef, s[lane].abef);
        state[lane].cdgh = _mm_add_epi32(state[lane].cdgh, s[lane].cdgh);
    }
}

/* A step is one block: I; then q, i, j and 9 bytes of the value; then the rest of it, and the padding. */
INLINE void sha256_advance_n(struct chain *const chains[], const unsigned n, unsigned steps)
{
    const __m128i one_j = _mm_set_epi64x(0x100, 0), q_i_j = _mm_set_epi64x(-0x100, 0);
    __m128i blocks[SHA256_LANES][4];
    uint8_t bytes[64];

    for (unsigned lane = 0; lane < SHA256_LANES; lane++) {
        padded_block(bytes, (const uint8_t *)chains[lane], 23 + n, 0);
        UNROLLED for (unsigned k = 0; k < 4; k++)
            blocks[lane][k] = load_be128(bytes + 16 * k);
    }

    while (steps--) {
        struct state digest[SHA256_LANES];
        UNROLLED for (unsigned lane = 0; lane < SHA256_LANES; lane++)
            digest[lane] = sha256_start();
        sha256_compress(digest, blocks, SHA256_LANES);
        UNROLLED for (unsigned lane = 0; lane < SHA256_LANES; lane++) {
            __m128i abcd = _mm_unpackhi_epi64(digest[lane].cdgh, digest[lane].abef);
            __m128i efgh = _mm_unpacklo_epi64(digest[lane].cdgh, digest[lane].abef), *block = blocks[lane];
            block[1] = (_mm_add_epi8(block[1], one_j) & q_i_j) | _mm_srli_si128(abcd, 7);
            block[2] = _mm_alignr_epi8(abcd, efgh, 7);
            if (n == 24)
                block[2] = _mm_insert_epi8(block[2], 0x80, 0);
            else
                block[3] = _mm_slli_si128(efgh, 9) | _mm_set_epi64x(0x80, 8 * (23 + n));
        }
    }

    for (unsigned lane = 0; lane < SHA256_LANES; lane++) {
        UNROLLED for (unsigned k = 0; k < 4; k++)
            store_be128(bytes + 16 * k, blocks[lane][k]);
        memcpy(chains[lane], bytes, 23 + n);
    }
}

static TARGET void sha256_hash(const uint8_t *messages, size_t size, unsigned count, unsigned n,
                               uint8_t *digests)
{
    for (unsigned lane = 0; lane < count; lane++) {
        struct state state = sha256_start();
        uint8_t bytes[64];
        for (size_t at = 0; at < size + MIN_PADDING; at += 64) {
            __m128i block[4];
            padded_block(bytes, messages + lane * size, size, at);
            UNROLLED for (unsigned k = 0; k < 4; k++)
                block[k] = load_be128(bytes + 16 * k);
            sha256_compress(&state, &block, 1);
        }
        store_be128(bytes, _mm_unpackhi_epi64(state.cdgh, state.abef));
        store_be128(bytes + 16, _mm_unpacklo_epi64(state.cdgh, state.abef));
        memcpy(digests + lane * n, bytes, n);
    }
}
