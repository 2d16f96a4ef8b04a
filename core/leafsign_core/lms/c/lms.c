/* See lms.h. Names and algorithm numbers are those of RFC 8554; reference.py does the same in Python. */
#include "lms.h"

#include <string.h>

#define NOINLINE static __attribute__((noinline))

enum { MAX_P = 265, PREFIX = 22, MAX_KEY_MESSAGE = PREFIX + MAX_P * MAX_N };
enum { D_PBLC = 0x8080, D_LEAF = 0x8282, D_INTR = 0x8383 };

bool lms_tree(struct tree *tree, const struct kernel *kernel, bool shake, unsigned n, unsigned w, unsigned h,
              const uint8_t *I)
{
    if ((n != 24 && n != 32) || (w != 1 && w != 2 && w != 4 && w != 8) || h < 5 || h > 25 || h % 5)
        return false;
    unsigned p = 8 * n / w;
    for (unsigned checksum = p * ((1u << w) - 1); checksum; checksum >>= w) /* The largest one (Appendix B). */
        p++;
    *tree = (struct tree){shake ? &kernel->shake256 : &kernel->sha256, n, w, h, p, {0}};
    memcpy(tree->I, I, sizeof tree->I);
    return true;
}

static unsigned min(unsigned a, unsigned b)
{
    return a < b ? a : b;
}

/* Writes I || u32(a) || u16(b), with which every hash input starts, and returns its end. */
static uint8_t *prefix(const struct tree *tree, void *to, uint32_t a, unsigned b)
{
    const uint8_t numbers[6] = {a >> 24, a >> 16, a >> 8, a, b >> 8, b};
    memcpy(to, tree->I, 16);
    memcpy((uint8_t *)to + 16, numbers, 6);
    return (uint8_t *)to + PREFIX;
}

/* Appendix A derives a chain's start like a step with j = 255 from the SEED. After that step j is 0. */
enum { FROM_SEED = 255 };

static void set_chain(const struct tree *tree, struct chain *chain, uint32_t q, unsigned i, unsigned j,
                      const uint8_t *value)
{
    prefix(tree, chain, q, i);
    chain->j = (uint8_t)j;
    memcpy(chain->value, value, 24); /* Fixed sizes compile to plain moves. */
    if (tree->n == 32)
        memcpy(chain->value + 24, value + 24, 8);
    chain->spare = 0;
}

void lms_spin(const struct tree *tree, unsigned steps)
{
    struct chain blank = {0}, *lanes[MAX_LANES];
    for (unsigned lane = 0; lane < MAX_LANES; lane++)
        lanes[lane] = &blank;
    tree->hasher->advance(lanes, tree->n, steps);
}

/* Removes the secrets that a NOINLINE function, just returned, left behind. Zeros cover its stack frame and
 * those under it, compiler spills included; a step on blanks then overwrites the vector registers. */
NOINLINE void scrub(const struct tree *tree)
{
    uint8_t stack[48 * 1024];
    memset(stack, 0, sizeof stack);
    __asm__ volatile("" : : "r"(stack) : "memory"); /* Keeps the compiler from dropping the memset. */
    lms_spin(tree, 1);
}

/* The p digits of Q and its checksum (sections 3.1.3 and 4.4). */
static void digits(const struct tree *tree, const uint8_t *Q, unsigned a[])
{
    const unsigned w = tree->w, top = (1u << w) - 1, u = 8 * tree->n / w;
    unsigned checksum = 0;

    for (unsigned i = 0; i < u; i++) {
        a[i] = Q[i * w / 8] >> (8 - w - i * w % 8) & top;
        checksum += top - a[i];
    }
    for (unsigned i = tree->p; i > u; i--, checksum >>= w)
        a[i - 1] = checksum & top;
}

/* Advances each of the p chains by its own number of steps, in the least possible time.
 *
 * Lay the chains end to end and cut the line into one stretch of `span` steps for each lane. A chain that is
 * cut runs at the start of one lane, and goes on at the end of the lane before. No chain is longer than
 * `span`, so its two parts never run at once. The lengths follow from Q, which is public. */
static void advance_unequal(const struct tree *tree, struct chain chains[], const unsigned steps[])
{
    const unsigned lanes = tree->hasher->lanes, p = tree->p;
    unsigned ends[MAX_P], total = 0, span = 0;

    for (unsigned i = 0; i < p; i++) {
        ends[i] = total += steps[i];
        if (span < steps[i])
            span = steps[i];
    }
    if (span * lanes < total)
        span = (total + lanes - 1) / lanes;

    struct chain idle = {0}, *running[MAX_LANES] = {0};
    unsigned current[MAX_LANES] = {0};
    for (unsigned now = 0, run; now < span; now += run) {
        run = span - now; /* Until the first lane needs another chain. */
        for (unsigned lane = 0; lane < lanes; lane++) {
            unsigned place = lane * span + now, i = current[lane];
            while (i < p && ends[i] <= place)
                i++;
            current[lane] = i;
            running[lane] = i < p ? &chains[i] : &idle;
            if (i < p)
                run = min(run, ends[i] - place);
        }
        tree->hasher->advance(running, tree->n, run);
    }
}

/* Leaf nodes from `count` <= lanes messages I || q || D_PBLC || chain ends, for q from `first`. */
static void hash_leaves(const struct tree *tree, const uint8_t *keys, uint32_t first, unsigned count,
                        uint8_t *leaves)
{
    const unsigned n = tree->n;
    uint8_t K[MAX_LANES * MAX_N], messages[MAX_LANES * (PREFIX + MAX_N)];

    tree->hasher->hash(keys, PREFIX + tree->p * n, count, n, K);
    for (unsigned lane = 0; lane < count; lane++) {
        uint32_t r = (1u << tree->h) + first + lane;
        memcpy(prefix(tree, messages + lane * (PREFIX + n), r, D_LEAF), K + lane * n, n);
    }
    tree->hasher->hash(messages, PREFIX + n, count, n, leaves);
}

/* Algorithm 1 for `count` <= lanes one-time keys, one to a lane. Only chain ends, which are public, get out. */
NOINLINE void key_messages(const struct tree *tree, const uint8_t *seed, uint32_t first, unsigned count,
                           uint8_t *keys)
{
    const unsigned n = tree->n, size = PREFIX + tree->p * n;
    struct chain chains[MAX_LANES] = {0}, *lanes[MAX_LANES];

    for (unsigned lane = 0; lane < MAX_LANES; lane++)
        lanes[lane] = &chains[lane];
    for (unsigned lane = 0; lane < count; lane++)
        prefix(tree, keys + lane * size, first + lane, D_PBLC);
    for (unsigned i = 0; i < tree->p; i++) {
        for (unsigned lane = 0; lane < count; lane++)
            set_chain(tree, &chains[lane], first + lane, i, FROM_SEED, seed);
        tree->hasher->advance(lanes, n, 1u << tree->w);
        for (unsigned lane = 0; lane < count; lane++)
            memcpy(keys + lane * size + PREFIX + i * n, chains[lane].value, n);
    }
}

void lms_leaves(const struct tree *tree, const uint8_t *seed, uint32_t first, uint32_t count, uint8_t *leaves)
{
    uint8_t keys[MAX_LANES * MAX_KEY_MESSAGE];

    for (uint32_t done = 0, batch; done < count; done += batch) {
        batch = min(count - done, tree->hasher->lanes);
        key_messages(tree, seed, first + done, batch, keys);
        hash_leaves(tree, keys, first + done, batch, leaves + (size_t)done * tree->n);
    }
    scrub(tree);
}

void lms_parents(const struct tree *tree, uint32_t first, uint32_t count, const uint8_t *children,
                 uint8_t *parents)
{
    const size_t n = tree->n, size = PREFIX + 2 * n;
    uint8_t messages[MAX_LANES * (PREFIX + 2 * MAX_N)];

    for (uint32_t done = 0, batch; done < count; done += batch) {
        batch = min(count - done, tree->hasher->lanes);
        for (unsigned lane = 0; lane < batch; lane++)
            memcpy(prefix(tree, messages + lane * size, first + done + lane, D_INTR),
                   children + (done + lane) * 2 * n, 2 * n);
        tree->hasher->hash(messages, size, batch, tree->n, parents + done * n);
    }
}

/* Algorithm 3. */
NOINLINE void sign(const struct tree *tree, const uint8_t *seed, uint32_t q, const uint8_t *Q, uint8_t *y)
{
    struct chain chains[MAX_P];
    unsigned steps[MAX_P];

    digits(tree, Q, steps);
    memset(chains, 0, tree->p * sizeof *chains);
    for (unsigned i = 0; i < tree->p; i++) {
        set_chain(tree, &chains[i], q, i, FROM_SEED, seed);
        steps[i] += 1;
    }
    advance_unequal(tree, chains, steps);
    for (unsigned i = 0; i < tree->p; i++)
        memcpy(y + i * tree->n, chains[i].value, tree->n);
}

void lms_sign(const struct tree *tree, const uint8_t *seed, uint32_t q, const uint8_t *Q, uint8_t *y)
{
    sign(tree, seed, q, Q, y);
    scrub(tree);
}

/* Algorithms 4b and 6a. */
void lms_root(const struct tree *tree, uint32_t q, const uint8_t *Q, const uint8_t *y, const uint8_t *path,
              uint8_t *root)
{
    const unsigned n = tree->n;
    struct chain chains[MAX_P];
    unsigned steps[MAX_P];
    uint8_t key[MAX_KEY_MESSAGE], *ends = prefix(tree, key, q, D_PBLC);

    digits(tree, Q, steps);
    memset(chains, 0, tree->p * sizeof *chains);
    for (unsigned i = 0; i < tree->p; i++) {
        set_chain(tree, &chains[i], q, i, steps[i], y + i * n);
        steps[i] = (1u << tree->w) - 1 - steps[i];
    }
    advance_unequal(tree, chains, steps);
    for (unsigned i = 0; i < tree->p; i++)
        memcpy(ends + i * n, chains[i].value, n);
    hash_leaves(tree, key, q, 1, root);

    for (uint32_t r = (1u << tree->h) + q; r > 1; r /= 2, path += n) {
        uint8_t children[2 * MAX_N];
        memcpy(children + (r % 2 ? n : 0), root, n);
        memcpy(children + (r % 2 ? 0 : n), path, n);
        lms_parents(tree, r / 2, 1, children, root);
    }
}
