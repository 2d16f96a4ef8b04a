/* Runs the kernels without Python, for the sanitizers and for other processors.
 *
 * Reads cases to the end of input: the numbers shake, n, w, h, p, q, count and per_chain as little-endian u32,
 * then I, SEED, and `count` each of digests, paths and pairs of nodes. For each case and each kernel, writes
 * `count` leaves from q, as many parents from q, and the y and the root of each digest. Every buffer has its
 * exact size, so that an overrun is seen.
 */
#include <stdio.h>
#include <stdlib.h>

#include "lms.h"

static uint8_t *take(size_t size)
{
    uint8_t *data = malloc(size);
    if (!data || fread(data, 1, size, stdin) != size)
        exit(2);
    return data;
}

static void give(uint8_t *data, size_t size)
{
    fwrite(data, 1, size, stdout);
    free(data);
}

int main(void)
{
    struct {
        uint32_t shake, n, w, h, p, q, count, per_chain;
    } c;

    for (unsigned index = 0; kernel_at(index); index++)
        printf("%s ", kernel_at(index)->name);
    printf("\n");

    while (fread(&c, sizeof c, 1, stdin) == 1) {
        const size_t size = c.count * c.n;
        uint8_t *I = take(16), *seed = take(c.n), *Q = take(size), *paths = take(c.h * size);
        uint8_t *children = take(2 * size);
        uint32_t q[c.count];
        for (unsigned at = 0; at < c.count; at++)
            q[at] = c.q + at;

        for (unsigned index = 0; kernel_at(index); index++) {
            struct tree tree;
            if (!lms_tree(&tree, kernel_at(index), c.shake, c.n, c.w, c.h, I))
                return 3;
            uint8_t *leaves = malloc(size), *parents = malloc(size), *y = malloc(c.p * size), *roots = malloc(size);
            struct waypoints waypoints = {malloc(c.p * c.per_chain * size), c.per_chain};
            lms_leaves(&tree, seed, waypoints, c.q, c.count, leaves);
            lms_parents(&tree, c.q, c.count, children, parents);
            lms_sign(&tree, seed, waypoints, c.q, c.count, Q, y);
            lms_roots(&tree, c.count, q, Q, y, paths, roots);
            give(leaves, size), give(parents, size), give(y, c.p * size), give(roots, size);
            free(waypoints.values);
        }
        free(I), free(seed), free(Q), free(paths), free(children);
    }
    return 0;
}
