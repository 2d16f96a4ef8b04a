/* SHAKE256 (FIPS 202) on vectors. Included by lanes.h. Word x + 5y of a state is the standard's A[x, y]. */

enum { SHAKE256_LANES = VECTOR_BYTES / 8, SHAKE256_RATE = 136 };
typedef uint64_t v64 __attribute__((vector_size(VECTOR_BYTES)));

static const uint64_t KECCAK_IOTA[24] = {
    0x0000000000000001, 0x0000000000008082, 0x800000000000808a, 0x8000000080008000,
    0x000000000000808b, 0x0000000080000001, 0x8000000080008081, 0x8000000000008009,
    0x000000000000008a, 0x0000000000000088, 0x0000000080008009, 0x000000008000000a,
    0x000000008000808b, 0x800000000000008b, 0x8000000000008089, 0x8000000000008003,
    0x8000000000008002, 0x8000000000000080, 0x000000000000800a, 0x800000008000000a,
    0x8000000080008081, 0x8000000000008080, 0x0000000080000001, 0x8000000080008008,
};

static const uint8_t KECCAK_RHO[25] = {
    0, 1, 62, 28, 27, 36, 44, 6, 55, 20, 3, 10, 43, 25, 39, 41, 45, 15, 21, 8, 18, 2, 61, 56, 14,
};

INLINE uint64_t load_le64(const void *words, unsigned k)
{
    uint64_t word;
    memcpy(&word, (const uint8_t *)words + 8 * k, 8);
    return word;
}

INLINE void store_le64(void *words, unsigned k, uint64_t word)
{
    memcpy((uint8_t *)words + 8 * k, &word, 8);
}

INLINE v64 rol64(v64 x, unsigned bits)
{
    return bits ? x << bits | x >> (64 - bits) : x;
}

INLINE void keccak(v64 a[25])
{
    for (unsigned round = 0; round < 24; round++) {
        v64 parity[5], b[25];
        UNROLLED for (unsigned x = 0; x < 5; x++)
            parity[x] = a[x] ^ a[x + 5] ^ a[x + 10] ^ a[x + 15] ^ a[x + 20];
        UNROLLED for (unsigned k = 0; k < 25; k++) { /* theta, rho and pi */
            unsigned x = k % 5, y = k / 5;
            v64 mixed = a[k] ^ parity[(x + 4) % 5] ^ rol64(parity[(x + 1) % 5], 1);
            b[y + 5 * ((2 * x + 3 * y) % 5)] = rol64(mixed, KECCAK_RHO[k]);
        }
        UNROLLED for (unsigned k = 0; k < 25; k++) { /* chi */
            unsigned row = k - k % 5;
            a[k] = b[k] ^ (~b[row + (k + 1) % 5] & b[row + (k + 2) % 5]);
        }
        a[0] ^= KECCAK_IOTA[round];
    }
}

/* A step is one permutation. Word 2 holds q, i, j and the value's first byte, so the value lies one byte off
 * the word boundaries, and the last byte of word `last` is the start of the padding. */
INLINE void shake256_advance_n(struct chain *const chains[], const unsigned n, unsigned steps)
{
    const unsigned last = 2 + n / 8;
    const uint64_t one_j = 1ULL << 48, padding = 0x1fULL << 56;
    uint64_t words[7][SHAKE256_LANES];
    v64 block[7];

    for (unsigned lane = 0; lane < SHAKE256_LANES; lane++)
        UNROLLED for (unsigned k = 0; k <= last; k++)
            words[k][lane] = load_le64(chains[lane], k);
    UNROLLED for (unsigned k = 0; k <= last; k++)
        memcpy(&block[k], words[k], sizeof(v64));
    block[last] = (block[last] << 8 >> 8) | padding;

    while (steps--) {
        v64 a[25];
        UNROLLED for (unsigned k = 0; k < 25; k++)
            a[k] = k <= last ? block[k] : (v64){0};
        a[SHAKE256_RATE / 8 - 1] |= 0x80ULL << 56;
        keccak(a);
        block[2] = (block[2] + one_j) << 8 >> 8 | a[0] << 56;
        UNROLLED for (unsigned k = 3; k < last; k++)
            block[k] = a[k - 3] >> 8 | a[k - 2] << 56;
        block[last] = a[last - 3] >> 8 | padding;
    }

    UNROLLED for (unsigned k = 2; k <= last; k++)
        memcpy(words[k], &block[k], sizeof(v64));
    for (unsigned lane = 0; lane < SHAKE256_LANES; lane++)
        UNROLLED for (unsigned k = 2; k <= last; k++)
            store_le64(chains[lane], k, words[k][lane]);
}

static TARGET void shake256_advance(struct chain *const chains[], unsigned n, unsigned steps)
{
    if (n == 32)
        shake256_advance_n(chains, 32, steps);
    else
        shake256_advance_n(chains, 24, steps);
}

static TARGET void shake256_hash(const uint8_t *messages, size_t size, unsigned count, unsigned n,
                                 uint8_t *digests)
{
    v64 a[25] = {0};

    for (size_t at = 0; at <= size; at += SHAKE256_RATE) {
        for (unsigned lane = 0; lane < count; lane++) {
            uint8_t block[SHAKE256_RATE] = {0};
            if (at + SHAKE256_RATE <= size) {
                memcpy(block, messages + lane * size + at, SHAKE256_RATE);
            } else {
                memcpy(block, messages + lane * size + at, size - at);
                block[size - at] = 0x1f;
                block[SHAKE256_RATE - 1] |= 0x80;
            }
            UNROLLED for (unsigned k = 0; k < SHAKE256_RATE / 8; k++)
                a[k][lane] ^= load_le64(block, k);
        }
        keccak(a);
    }
    for (unsigned lane = 0; lane < count; lane++)
        for (unsigned k = 0; k < n / 8; k++)
            store_le64(digests + lane * n, k, a[k][lane]);
}
