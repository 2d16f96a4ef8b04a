/* Runs the kernels without Python, for the sanitizers and for other processors.
 *
 * Reads cases to the end of input: the numbers shake, n, w, h, p, q and count as little-endian u32, then I,
 * SEED, Q, a path and 2 * count nodes. For each case and each kernel, writes `count` leaves from q, `count`
 * parents from q, the y of Q, and its root. Every buffer has its exact size, so that an overrun is seen.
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
        uint32_t shake, n, w, h, p, q, count;
    } c;

    for (unsigned index = 0; kernel_at(index); index++)
        printf("%s ", kernel_at(index)->name);
    printf("\n");

    while (fread(&c, sizeof c, 1, stdin) == 1) {
        uint8_t *I = take(16), *seed = take(c.n), *Q = take(c.n), *path = take(c.h * c.n);
        uint8_t *children = take(2 * c.count * c.n);

        for (unsigned index = 0; kernel_at(index); index++) {
            struct tree tree;
            if (!lms_tree(&tree, kernel_at(index), c.shake, c.n, c.w, c.h, I))
                return 3;
            uint8_t *leaves = malloc(c.count * c.n), *parents = malloc(c.count * c.n);
            uint8_t *y = malloc(c.p * c.n), *root = malloc(c.n);
            lms_leaves(&tree, seed, c.q, c.count, leaves);
            lms_parents(&tree, c.q, c.count, children, parents);
            lms_sign(&tree, seed, c.q, Q, y);
            lms_root(&tree, c.q, Q, y, path, root);
            give(leaves, c.count * c.n), give(parents, c.count * c.n), give(y, c.p * c.n), give(root, c.n);
        }
        free(I), free(seed), free(Q), free(path), free(children);
    }
    return 0;
}
