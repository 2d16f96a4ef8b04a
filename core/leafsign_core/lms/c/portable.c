/* The kernel for any processor: SSE2 on x86-64, NEON on aarch64, plain words where there are no vectors. */
#define NAME "portable"
#define KERNEL kernel_portable
#define VECTOR_BYTES 16
#define TARGET
#include "lanes.h"

#ifdef __x86_64__
#include <cpuid.h>

/* Not every compiler's __builtin_cpu_supports knows "sha". Asked once, as CPUID traps in a virtual machine. */
static int has_sha_extensions;

__attribute__((constructor)) static void ask_processor(void)
{
    unsigned eax, ebx, ecx, edx;
    has_sha_extensions = __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) && ebx & bit_SHA;
}
#endif

const struct kernel *kernel_at(unsigned index)
{
#ifdef __x86_64__
    /* These also check that the operating system saves the wide registers. */
    if (__builtin_cpu_supports("avx512f") && index-- == 0)
        return &kernel_avx512;
    if (__builtin_cpu_supports("avx2") && has_sha_extensions && index-- == 0)
        return &kernel_shani;
    if (__builtin_cpu_supports("avx2") && index-- == 0)
        return &kernel_avx2;
#endif
    return index == 0 ? &kernel_portable : NULL;
}
