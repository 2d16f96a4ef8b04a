/* See lms.h. Names and algorithm numbers are those of RFC 8554; reference.py does the same in Python. */
#include "lms.h"

#include <string.h>

#define NOINLINE static __attribute__((noinline))

enum { MAX_P = 265, PREFIX = 22, MAX_KEY_MESSAGE = PREFIX + MAX_P * MAX_N };
enum { MAX_STEPS = 256, MAX_CHAINS = 8 * 34 }; /* Chains in hand at once: 8 signatures with w = 8. */
_Static_assert((int)MAX_P <= MAX_CHAINS, "the chains of any one signature fit");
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

static size_t min(size_t a, size_t b)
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

/* Fixed sizes compile to plain moves. The C library's memcpy may use registers that `scrub` does not reach. */
static void copy_value(const struct tree *tree, uint8_t *to, const uint8_t *from)
{
    memcpy(to, from, 24);
    if (tree->n == 32)
        memcpy(to + 24, from + 24, 8);
}

static void set_chain(const struct tree *tree, struct chain *chain, uint32_t q, unsigned i, unsigned j,
                      const uint8_t *value)
{
    *chain = (struct chain){.j = (uint8_t)j};
    prefix(tree, chain, q, i);
    copy_value(tree, chain->value, value);
}

/* The steps from a chain's start to its first waypoint, and from each to the next. */
static unsigned spacing(const struct tree *tree, struct waypoints waypoints)
{
    return (1u << tree->w) / (waypoints.per_chain + 1);
}

/* Waypoint k, from 1, of chain i of a leaf, which is counted from the first of the run. */
static uint8_t *waypoint(const struct tree *tree, struct waypoints waypoints, size_t leaf, unsigned i, unsigned k)
{
    return waypoints.values + ((leaf * tree->p + i) * waypoints.per_chain + k - 1) * tree->n;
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
    /* The largest frames are those of `sign` and `advance_unequal`; the hashers need a few kilobytes more. */
    uint8_t stack[MAX_CHAINS * (sizeof(struct chain) + 2 * sizeof(unsigned)) + 16 * 1024];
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

/* Advances each of `count` <= MAX_CHAINS chains by its own number of steps, and counts those down to 0.
 *
 * The chains with the most steps left fill the lanes, and run until the shortest of them ends. The others then
 * wait again, so lanes idle only at the very end. The lengths follow from Q, which is public. */
static void advance_unequal(const struct tree *tree, struct chain chains[], unsigned steps[], unsigned count)
{
    /* A list for each number of steps left. A link is a chain's index plus 1, or 0 at the end. */
    uint16_t waiting[MAX_STEPS + 1] = {0}, next[MAX_CHAINS];
    const unsigned lanes = tree->hasher->lanes;
    struct chain idle = {0}, *running[MAX_LANES];

    for (unsigned i = 0; i < count; i++)
        next[i] = waiting[steps[i]], waiting[steps[i]] = i + 1;
    for (unsigned longest = 1u << tree->w;;) {
        unsigned taken[MAX_LANES], busy = 0;
        while (longest && busy < lanes) {
            if (waiting[longest]) {
                unsigned i = taken[busy++] = waiting[longest] - 1;
                waiting[longest] = next[i];
            } else {
                longest--;
            }
        }
        if (!busy)
            return;

        const unsigned run = steps[taken[busy - 1]];
        for (unsigned lane = 0; lane < lanes; lane++)
            running[lane] = lane < busy ? &chains[taken[lane]] : &idle;
        tree->hasher->advance(running, tree->n, run);
        for (unsigned lane = 0; lane < busy; lane++) {
            unsigned i = taken[lane], left = steps[i] -= run;
            next[i] = waiting[left], waiting[left] = i + 1;
            if (longest < left)
                longest = left;
        }
    }
}

/* The leaf nodes of `count` <= lanes one-time keys, from their messages I || q || D_PBLC || chain ends. */
static void hash_leaves(const struct tree *tree, const uint8_t *keys, const uint32_t q[], unsigned count,
                        uint8_t *leaves)
{
    const unsigned n = tree->n;
    uint8_t K[MAX_LANES * MAX_N], messages[MAX_LANES * (PREFIX + MAX_N)];

    tree->hasher->hash(keys, PREFIX + tree->p * n, count, n, K);
    for (unsigned lane = 0; lane < count; lane++)
        memcpy(prefix(tree, messages + lane * (PREFIX + n), (1u << tree->h) + q[lane], D_LEAF), K + lane * n, n);
    tree->hasher->hash(messages, PREFIX + n, count, n, leaves);
}

/* Algorithm 1 for `count` <= lanes one-time keys, one to a lane, that follow `done` others in `waypoints`.
 * Only chain ends, which are public, get into `keys`. */
NOINLINE void key_messages(const struct tree *tree, const uint8_t *seed, struct waypoints waypoints, size_t done,
                           const uint32_t q[], unsigned count, uint8_t *keys)
{
    const unsigned n = tree->n, size = PREFIX + tree->p * n, part = spacing(tree, waypoints);
    struct chain chains[MAX_LANES] = {0}, *lanes[MAX_LANES];

    for (unsigned lane = 0; lane < MAX_LANES; lane++)
        lanes[lane] = &chains[lane];
    for (unsigned lane = 0; lane < count; lane++)
        prefix(tree, keys + lane * size, q[lane], D_PBLC);
    for (unsigned i = 0; i < tree->p; i++) {
        unsigned left = 1u << tree->w;
        for (unsigned lane = 0; lane < count; lane++)
            set_chain(tree, &chains[lane], q[lane], i, FROM_SEED, seed);
        for (unsigned k = 1; k <= waypoints.per_chain; k++) {
            const unsigned steps = part + (k == 1); /* The first includes the step from the SEED. */
            tree->hasher->advance(lanes, n, steps);
            left -= steps;
            for (unsigned lane = 0; lane < count; lane++)
                copy_value(tree, waypoint(tree, waypoints, done + lane, i, k), chains[lane].value);
        }
        tree->hasher->advance(lanes, n, left);
        for (unsigned lane = 0; lane < count; lane++)
            copy_value(tree, keys + lane * size + PREFIX + i * n, chains[lane].value);
    }
}

void lms_leaves(const struct tree *tree, const uint8_t *seed, struct waypoints waypoints, uint32_t first,
                uint32_t count, uint8_t *leaves)
{
    uint8_t keys[MAX_LANES * MAX_KEY_MESSAGE];
    uint32_t q[MAX_LANES];

    for (size_t done = 0, batch; done < count; done += batch) {
        batch = min(count - done, tree->hasher->lanes);
        for (unsigned lane = 0; lane < batch; lane++)
            q[lane] = first + done + lane;
        key_messages(tree, seed, waypoints, done, q, batch, keys);
        hash_leaves(tree, keys, q, batch, leaves + done * tree->n);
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

/* Algorithm 3. A chain starts from its last waypoint that is not past its digit, or else from the SEED. */
NOINLINE void sign(const struct tree *tree, const uint8_t *seed, struct waypoints waypoints, uint32_t first,
                   uint32_t count, const uint8_t *Q, uint8_t *y)
{
    const unsigned n = tree->n, p = tree->p, part = spacing(tree, waypoints);
    struct chain chains[MAX_CHAINS];
    unsigned steps[MAX_CHAINS];

    for (size_t leaf = 0; leaf < count;) {
        unsigned used = 0;
        for (; leaf < count && used + p <= MAX_CHAINS; leaf++) {
            digits(tree, Q + leaf * n, steps + used);
            for (unsigned i = 0; i < p; i++, used++) {
                const unsigned a = steps[used], k = a / part;
                const uint8_t *start = k ? waypoint(tree, waypoints, leaf, i, k) : seed;
                set_chain(tree, &chains[used], first + leaf, i, k ? k * part : FROM_SEED, start);
                steps[used] = k ? a - k * part : a + 1;
            }
        }
        advance_unequal(tree, chains, steps, used);
        for (unsigned i = 0; i < used; i++, y += n)
            copy_value(tree, y, chains[i].value);
    }
}

void lms_sign(const struct tree *tree, const uint8_t *seed, struct waypoints waypoints, uint32_t first,
              uint32_t count, const uint8_t *Q, uint8_t *y)
{
    sign(tree, seed, waypoints, first, count, Q, y);
    scrub(tree);
}

/* Algorithm 4b: the leaf nodes to which `count` <= lanes one-time signatures lead. */
static void candidates(const struct tree *tree, unsigned count, const uint32_t q[], const uint8_t *Q,
                       const uint8_t *y, uint8_t *leaves)
{
    const unsigned n = tree->n, p = tree->p;
    struct chain chains[MAX_CHAINS];
    unsigned steps[MAX_CHAINS];
    uint8_t keys[MAX_LANES * MAX_KEY_MESSAGE], *to = keys;

    for (unsigned loaded = 0, done = 0; done < count;) {
        unsigned used = 0;
        for (; loaded < count && used + p <= MAX_CHAINS; loaded++) {
            digits(tree, Q + loaded * n, steps + used);
            for (unsigned i = 0; i < p; i++, used++, y += n) {
                set_chain(tree, &chains[used], q[loaded], i, steps[used], y);
                steps[used] = (1u << tree->w) - 1 - steps[used];
            }
        }
        advance_unequal(tree, chains, steps, used);
        for (const struct chain *chain = chains; done < loaded; done++) {
            to = prefix(tree, to, q[done], D_PBLC);
            for (unsigned i = 0; i < p; i++, chain++, to += n)
                copy_value(tree, to, chain->value);
        }
    }
    hash_leaves(tree, keys, q, count, leaves);
}

/* Algorithm 6a: replaces each of `count` <= lanes leaf nodes with the root at the end of its path. */
static void climb(const struct tree *tree, unsigned count, const uint32_t q[], const uint8_t *paths,
                  uint8_t *nodes)
{
    const unsigned n = tree->n, h = tree->h, size = PREFIX + 2 * n;
    uint8_t messages[MAX_LANES * (PREFIX + 2 * MAX_N)];

    for (unsigned height = 0; height < h; height++) {
        for (unsigned lane = 0; lane < count; lane++) {
            const uint32_t r = ((1u << h) + q[lane]) >> height;
            uint8_t *children = prefix(tree, messages + lane * size, r / 2, D_INTR);
            copy_value(tree, children + (r % 2 ? n : 0), nodes + lane * n);
            copy_value(tree, children + (r % 2 ? 0 : n), paths + (lane * h + height) * n);
        }
        tree->hasher->hash(messages, size, count, n, nodes);
    }
}

void lms_roots(const struct tree *tree, size_t count, const uint32_t q[], const uint8_t *Q, const uint8_t *y,
               const uint8_t *paths, uint8_t *roots)
{
    const size_t n = tree->n;

    for (size_t done = 0, batch; done < count; done += batch) {
        batch = min(count - done, tree->hasher->lanes);
        candidates(tree, batch, q + done, Q + done * n, y + done * tree->p * n, roots + done * n);
        climb(tree, batch, q + done, paths + done * tree->h * n, roots + done * n);
    }
}
