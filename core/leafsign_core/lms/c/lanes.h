/* Defines one kernel. The including file sets NAME, KERNEL, VECTOR_BYTES and TARGET, and may set
 * SHA_EXTENSIONS.
 *
 * Except in sha256_x86.h, a vector holds the same word of several independent hashes, one to a lane, so the
 * rounds read like ordinary scalar code. No branch or address depends on the data.
 */
#include <string.h>

#include "kernel.h"

#define INLINE static inline __attribute__((always_inline)) TARGET
#define UNROLLED _Pragma("GCC unroll 64")

#include "shake256.h"

#ifdef SHA_EXTENSIONS
/* From here on, no AVX: the SHA instructions have no AVX form, and some processors stall when the two mix. */
#undef TARGET
#define TARGET __attribute__((target("sha,sse4.1")))
#include "sha256_x86.h"
#else
#include "sha256.h"
#endif

static TARGET void sha256_advance(struct chain *const chains[], unsigned n, unsigned steps)
{
    if (n == 32)
        sha256_advance_n(chains, 32, steps);
    else
        sha256_advance_n(chains, 24, steps);
}

const struct kernel KERNEL = {
    NAME,
    {SHA256_LANES, sha256_advance, sha256_hash},
    {SHAKE256_LANES, shake256_advance, shake256_hash},
};
