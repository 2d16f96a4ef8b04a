/* The kernel for x86-64 with the SHA extensions. SHAKE256 runs on AVX2. */
#include "kernel.h"

#ifdef __x86_64__
#define NAME "shani"
#define KERNEL kernel_shani
#define VECTOR_BYTES 32
#define TARGET __attribute__((target("avx2")))
#define SHA_EXTENSIONS
#include "lanes.h"
#endif
