/* LM-OTS and LMS hashing on a kernel. No allocation, no global state and no Python.
 *
 * The caller checks every size and range given here. Nodes and chain values have n bytes and lie end to end.
 */
#ifndef LEAFSIGN_LMS_H
#define LEAFSIGN_LMS_H

#include <stdbool.h>

#include "kernel.h"

struct tree {
    const struct hasher *hasher;
    unsigned n, w, h, p;
    uint8_t I[16];
};

/* False unless n, w and h are a parameter set. I has 16 bytes. */
bool lms_tree(struct tree *tree, const struct kernel *kernel, bool shake, unsigned n, unsigned w, unsigned h,
              const uint8_t *I);

/* The leaf nodes of q = first to first + count - 1 < 2^h. `seed` has n bytes. */
void lms_leaves(const struct tree *tree, const uint8_t *seed, uint32_t first, uint32_t count, uint8_t *leaves);

/* The nodes numbered first to first + count - 1 < 2^h, from their 2 * count children. */
void lms_parents(const struct tree *tree, uint32_t first, uint32_t count, const uint8_t *children,
                 uint8_t *parents);

/* The p chain values with which leaf q < 2^h signs Q. `seed` and `Q` have n bytes. */
void lms_sign(const struct tree *tree, const uint8_t *seed, uint32_t q, const uint8_t *Q, uint8_t *y);

/* The root to which the p values `y` and the h nodes `path` lead, if leaf q < 2^h signed Q. */
void lms_root(const struct tree *tree, uint32_t q, const uint8_t *Q, const uint8_t *y, const uint8_t *path,
              uint8_t *root);

/* Runs `steps` chain steps in every lane and nothing else. */
void lms_spin(const struct tree *tree, unsigned steps);

#endif
