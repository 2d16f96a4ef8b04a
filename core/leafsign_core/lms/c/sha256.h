/* SHA-256 (FIPS 180-4) on vectors. Included by lanes.h. */

enum { SHA256_LANES = VECTOR_BYTES / 4 };
typedef uint32_t v32 __attribute__((vector_size(VECTOR_BYTES)));

static const uint32_t SHA256_START[8] = {
    0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19,
};

static const uint32_t SHA256_K[64] = {
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
    0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
    0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
    0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
    0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
    0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
    0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
    0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2,
};

INLINE uint32_t load_be32(const void *words, unsigned k)
{
    uint32_t word;
    memcpy(&word, (const uint8_t *)words + 4 * k, 4);
    return __builtin_bswap32(word);
}

INLINE void store_be32(void *words, unsigned k, uint32_t word)
{
    word = __builtin_bswap32(word);
    memcpy((uint8_t *)words + 4 * k, &word, 4);
}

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

static TARGET void sha256_advance(struct chain *const chains[], unsigned n, unsigned steps)
{
    if (n == 32)
        sha256_advance_n(chains, 32, steps);
    else
        sha256_advance_n(chains, 24, steps);
}

static TARGET void sha256_hash(const uint8_t *messages, size_t size, unsigned count, unsigned n,
                               uint8_t *digests)
{
    v32 state[8], w[16] = {0};

    sha256_start(state);
    for (size_t at = 0; at < size + 9; at += 64) { /* The padding takes at least 9 bytes. */
        for (unsigned lane = 0; lane < count; lane++) {
            uint8_t block[64] = {0};
            if (at + 64 <= size) {
                memcpy(block, messages + lane * size + at, 64);
            } else if (at <= size) {
                memcpy(block, messages + lane * size + at, size - at);
                block[size - at] = 0x80;
            }
            if (at + 64 >= size + 9)
                store_be32(block, 15, (uint32_t)(8 * size));
            UNROLLED for (unsigned k = 0; k < 16; k++)
                w[k][lane] = load_be32(block, k);
        }
        sha256_compress(state, w);
    }
    for (unsigned lane = 0; lane < count; lane++)
        for (unsigned k = 0; k < n / 4; k++)
            store_be32(digests + lane * n, k, state[k][lane]);
}
