/* The kernel for x86-64 with AVX-512. */
#include "kernel.h"

#ifdef __x86_64__
#define NAME "avx512"
#define KERNEL kernel_avx512
#define VECTOR_BYTES 64
#define TARGET __attribute__((target("avx512f")))
#include "lanes.h"
#endif
