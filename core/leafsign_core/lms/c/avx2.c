/* The kernel for x86-64 with AVX2. */
#include "kernel.h"

#ifdef __x86_64__
#define NAME "avx2"
#define KERNEL kernel_avx2
#define VECTOR_BYTES 32
#define TARGET __attribute__((target("avx2")))
#include "lanes.h"
#endif
