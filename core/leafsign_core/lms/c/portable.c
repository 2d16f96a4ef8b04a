/* The kernel for any processor: SSE2 on x86-64, NEON on aarch64, plain words where there are no vectors. */
#define NAME "portable"
#define KERNEL kernel_portable
#define VECTOR_BYTES 16
#define TARGET
#include "lanes.h"

const struct kernel *kernel_at(unsigned index)
{
#ifdef __x86_64__
    /* These also check that the operating system saves the wide registers. */
    if (__builtin_cpu_supports("avx512f") && index-- == 0)
        return &kernel_avx512;
    if (__builtin_cpu_supports("avx2") && index-- == 0)
        return &kernel_avx2;
#endif
    return index == 0 ? &kernel_portable : NULL;
}
