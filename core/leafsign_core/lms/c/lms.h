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

/* Secret chain values of a run of leaves, by leaf, then chain, then position. They cut each chain into
 * per_chain + 1 <= 2^w equal parts. `per_chain` is 1 or 3, or 0 for no waypoints. */
struct waypoints {
    uint8_t *values;
    unsigned per_chain;
};

/* The leaf nodes of q = first to first + count - 1 < 2^h. Writes their waypoints. `seed` has n bytes. */
void lms_leaves(const struct tree *tree, const uint8_t *seed, struct waypoints waypoints, uint32_t first,
                uint32_t count, uint8_t *leaves);

/* The nodes numbered first to first + count - 1 < 2^h, from their 2 * count children. */
void lms_parents(const struct tree *tree, uint32_t first, uint32_t count, const uint8_t *children,
                 uint8_t *parents);

/* The p chain values with which each leaf from `first` to first + count - 1 < 2^h signs its own of the `count`
 * digests `Q`. Reads those leaves' waypoints. `seed` and a digest have n bytes. */
void lms_sign(const struct tree *tree, const uint8_t *seed, struct waypoints waypoints, uint32_t first,
              uint32_t count, const uint8_t *Q, uint8_t *y);

/* The roots to which `count` signatures lead. Each has a leaf number q < 2^h, a digest Q, p values y and a path
 * of h nodes. */
void lms_roots(const struct tree *tree, size_t count, const uint32_t q[], const uint8_t *Q, const uint8_t *y,
               const uint8_t *paths, uint8_t *roots);

/* Runs `steps` chain steps in every lane and nothing else. */
void lms_spin(const struct tree *tree, unsigned steps);

#endif
