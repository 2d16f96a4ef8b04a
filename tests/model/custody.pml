/* Leases, reshare and recovery for one key. test_model.py searches every state of it.
 *
 * Asserted: no leaf is in two leases, and at most one successor of the old set comes into force.
 *
 * Each rule is one atomic write or read, of one token or one disk. A ceremony can stop between any two.
 * Where the signer has a choice, the model keeps the lowest floor, which allows the most leases.
 *
 * Left out: a reshare of the successor, rival successors with other tokens or another quorum, leases of
 * several leaves, a token that grants again to the same unlock, tokens that lie or are rolled back, and
 * everything about secrecy and progress.
 *
 * To read a failing history, in an empty folder, with the same -D options both times:
 *     spin -DNEW_N=4 -DSHORT_FINISH -DUNSORTED -run -bfs custody.pml
 *     spin -DNEW_N=4 -DSHORT_FINISH -DUNSORTED -t custody.pml
 */

#ifndef OLD_M
#define OLD_M 2
#endif
#ifndef OLD_N
#define OLD_N 3
#endif
#ifndef NEW_M
#define NEW_M 2
#endif
#ifndef NEW_N
#define NEW_N 3
#endif
#ifndef SHARED
#define SHARED 1  /* Tokens in both sets: the last of the old set are the first of the new. */
#endif
#ifndef LEAVES
#define LEAVES 1  /* One shows any reuse: a lease of another leaf only raises marks and floors. */
#endif
#ifndef BALLOTS
#define BALLOTS 2  /* Attempts at a reshare. Each opens with a higher ballot than the last. */
#endif
#ifndef SIGNERS
#define SIGNERS 1
#endif
#ifndef UNSORTED
#define UNSORTED 0
#endif

#define FIRST_NEW (OLD_N - SHARED)
#define TOKENS (FIRST_NEW + NEW_N)
#define MAJORITIES (2 * OLD_M > OLD_N && 2 * NEW_M > NEW_N)
#if SIGNERS > 1 && !MAJORITIES
#error "a second signer is promised only while every set is a majority"
#endif

/* A set is OLD, or a successor, which is numbered by the ballot that dealt it. */
#define OLD 0
#define NONE 7
#define is_new(set) (set != OLD && set != NONE)

#define max(a, b) ((a) > (b) -> (a) : (b))
#define lift(value, least) value = max(value, least)
#define quorum(set) (set == OLD -> OLD_M : NEW_M)
#define OLD_WITNESSES max(OLD_M, OLD_N - OLD_M + 1)
#define NEW_WITNESSES max(NEW_M, NEW_N - NEW_M + 1)
#define witnesses(set) (set == OLD -> OLD_WITNESSES : NEW_WITNESSES)

/* Each of these switches, set with -D, breaks one rule, to show that the search can fail. */
#ifndef SHORT_FINISH
#define SHORT_FINISH 0  /* Finishing sees only M of the new tokens. */
#endif
#ifndef SHORT_RETIRE
#define SHORT_RETIRE 0  /* Only N - M old tokens are retired. */
#endif
#ifndef SHORT_RECOVER
#define SHORT_RECOVER 0  /* Recovery sees only M tokens. */
#endif
#ifndef BARE_ACTIVATE
#define BARE_ACTIVATE 0  /* Activation ignores the handover's marks. */
#endif
#ifndef ADOPT_MINORITY
#define ADOPT_MINORITY 0  /* One token moves a signer to a minority set. */
#endif
#ifndef ANY_BALLOT
#define ANY_BALLOT 0  /* An attempt finishes the first retirement that it meets, not the highest. */
#endif
#ifndef BROKEN_PROMISE
#define BROKEN_PROMISE 0  /* A token retires for a lower ballot than it has promised. */
#endif
#ifndef RESTORE_MINORITY
#define RESTORE_MINORITY 0  /* A disk is restored although a set is a minority. */
#endif

#define TO_FINISH (SHORT_FINISH -> NEW_M : NEW_WITNESSES)
#define TO_RETIRE (SHORT_RETIRE -> OLD_N - OLD_M : OLD_WITNESSES)
#define to_recover(set) (SHORT_RECOVER -> quorum(set) : witnesses(set))

/* -DREACH=LOST, say, asserts that the new set never gets a lease after that event. It must fail. */
#define LOST 1      /* A disk that had the new set. */
#define RESTORED 2  /* From the new set back to the old. */
#define ADOPTED 3
#define FINISHED_BY_RETIRING 4
#define FINISHED_BY_HANDOVER 5
#define RECOVERED_NEW_SET 6
#ifndef REACH
#define REACH 0
#endif
#define note(event, when) reached = reached || REACH == event && (when)

mtype = { IDLE, UNLOCK, APPROVE, STAGE, FINISH, RETIRE, RECOVER };

typedef Token {
    byte mark;
    byte set;         /* The set whose share is in force. A retired token still has it. */
    byte staged;      /* One bit for each successor whose share is staged. */
    byte handover;    /* The mark in the handover that put it in force. */
    byte promised;    /* A ballot. */
    byte retired;     /* The ballot that retired it, or 0... */
    byte successor;   /* ...and the set that it was retired for. */
    byte seen         /* Not stored on the token: one bit for each signer whose current step it has done. */
};

typedef Disk { byte set; byte floor; byte handover };

typedef Ceremony {
    mtype step = IDLE;
    byte count;       /* Tokens that have done this step. */
    byte leaf;        /* What an unlock asks for. */
    byte ballot;
    byte highest;     /* The highest ballot that had retired an approving token. */
    byte set;         /* The successor, or the set being recovered. */
    byte mark;        /* The highest mark shown. */
    bool in_force;    /* Whether a token has shown `set` in force... */
    byte handover     /* ...and its handover. */
};

Token tokens[TOKENS];
Disk disks[SIGNERS];
Ceremony ceremonies[SIGNERS];

/* History, which no token or signer can see. */
bool leased[LEAVES];
byte successor_in_force = NONE;
byte lowest_handover = LEAVES;
byte last_ballot;
bool reached;

byte i, spare;  /* Scratch: 0 between steps. */

/* After `init`, there is one process for each pair of a signer and a token, then one for each signer. */
#define S ((_pid - 1) % SIGNERS)
#define T ((_pid - 1) / SIGNERS)
#define token tokens[T]
#define disk disks[S]
#define now ceremonies[S]

#define has(bits, n) (bits >> (n) & 1)
#define holds(which) (token.set == which || has(token.staged, which))
#define wanted(which, needed) (now.step == which && now.count < needed && !has(token.seen, S))
#define done(which, needed) (now.step == which && now.count == needed)
#define clear_on_all(field, n) \
    for (i : 0 .. TOKENS - 1) { tokens[i].field = tokens[i].field & ~(1 << n) }; i = 0

inline count_token() { token.seen = token.seen | 1 << S; now.count++ }
inline begin(next) { clear_on_all(seen, S); now.step = next; now.count = 0 }

inline end_ceremony() {
    begin(IDLE);
    now.leaf = 0; now.ballot = 0; now.highest = 0; now.set = 0;
    now.mark = 0; now.in_force = false; now.handover = 0
}

inline witness() {
    printf("signer %d: token %d shows mark %d for set %d\n", S, T, token.mark, now.set);
    count_token();
    lift(now.mark, token.mark);
    if
    :: token.set == now.set -> now.in_force = true; now.handover = token.handover
    :: else
    fi
}

inline leave_old_set(next) { token.set = next; token.promised = 0; token.retired = 0; token.successor = 0 }

#define may_restore (now.step == IDLE && (MAJORITIES || RESTORE_MINORITY))

inline restore(which, record) {
    printf("signer %d: a disk with set %d is restored\n", S, which);
    note(RESTORED, is_new(disk.set) && which == OLD);
    disk.set = which; disk.floor = 0; disk.handover = record
}

inline take_set(which, record) {
    disk.set = which;
    disk.handover = record;
    lift(disk.floor, max(now.mark, disk.handover));
    printf("signer %d: the disk takes set %d with floor %d\n", S, disk.set, disk.floor);
    if
    :: disk.set != OLD ->
        assert(successor_in_force == NONE || successor_in_force == disk.set);
        successor_in_force = disk.set;
        lowest_handover = (disk.handover < lowest_handover -> disk.handover : lowest_handover)
    :: else
    fi;
    end_ceremony()
}

/* What can happen when token T is presented to signer S. */
inline token_rules() {
    if
    :: d_step { wanted(UNLOCK, quorum(disk.set)) && token.set == disk.set && !token.retired &&
            token.mark <= now.leaf ->
        printf("signer %d: token %d grants leaf %d\n", S, T, now.leaf);
        token.mark = now.leaf + 1;
        count_token() }

    :: d_step { wanted(APPROVE, OLD_WITNESSES) && token.set == OLD && token.promised <= now.ballot ->
        printf("signer %d: token %d promises ballot %d\n", S, T, now.ballot);
        token.promised = now.ballot;
        if
        :: token.retired > now.highest && !(ANY_BALLOT && now.highest) ->
            now.highest = token.retired; now.set = token.successor
        :: else
        fi;
        count_token() }

    :: d_step { wanted(STAGE, NEW_N) && T >= FIRST_NEW ->
        printf("signer %d: token %d stages set %d\n", S, T, now.set);
        token.staged = token.staged | 1 << now.set;
        count_token() }

    :: d_step { wanted(FINISH, TO_FINISH) && holds(now.set) -> witness() }

    /* A token that an earlier ballot retired counts only once this ballot has retired it too. */
    :: d_step { wanted(RETIRE, TO_RETIRE) && token.set == OLD &&
            (token.promised <= now.ballot || BROKEN_PROMISE) ->
        printf("signer %d: token %d retires for set %d at mark %d\n", S, T, now.set, token.mark);
        token.promised = now.ballot; token.retired = now.ballot; token.successor = now.set;
        lift(now.mark, token.mark);
        count_token() }

    /* Activate and erase come at any time after the handover: in the reshare, or in a later unlock. */
    :: d_step { is_new(disk.set) && has(token.staged, disk.set) ->
        printf("signer %d: token %d is activated in set %d\n", S, T, disk.set);
        token.handover = (BARE_ACTIVATE -> 0 : disk.handover);
        lift(token.mark, token.handover);
        token.staged = 0;
        leave_old_set(disk.set) }

    :: d_step { is_new(disk.set) && token.set == OLD && T < FIRST_NEW ->
        printf("signer %d: token %d is erased\n", S, T);
        token.mark = 0;  /* Nothing reads it again. */
        leave_old_set(NONE) }

    /* A signer of the old set meets a token of the new. It adopts a majority set, and can finish any. */
    :: d_step { now.step == IDLE && disk.set == OLD && is_new(token.set) &&
            (2 * NEW_M > NEW_N || ADOPT_MINORITY) ->
        note(ADOPTED, true);
        take_set(token.set, token.handover) }

    :: d_step { now.step == IDLE && disk.set == OLD && is_new(token.set) ->
        begin(FINISH); now.set = token.set; witness() }

    /* Recovery starts from a token that is in force. */
    :: d_step { now.step == IDLE && disk.set == NONE && token.set != NONE ->
        begin(RECOVER); now.set = token.set; witness() }

    :: d_step { wanted(RECOVER, to_recover(now.set)) && holds(now.set) -> witness() }
    fi
}

/* What signer S does, or suffers, between tokens. */
inline signer_rules() {
    if
    :: atomic { now.step == IDLE && disk.set != NONE && disk.floor < LEAVES ->
        select(n : disk.floor .. LEAVES - 1);
        now.step = UNLOCK; now.leaf = n; n = 0 }

    :: d_step { done(UNLOCK, quorum(disk.set)) ->
        printf("signer %d: LEASE of leaf %d from set %d\n", S, now.leaf, disk.set);
        lift(disk.floor, now.leaf + 1);
        assert(!leased[now.leaf]);
        assert(!(reached && disk.set != OLD));
        leased[now.leaf] = true;
        end_ceremony() }

    :: d_step { now.step == IDLE && disk.set == OLD && last_ballot < BALLOTS ->
        begin(APPROVE); last_ballot++; now.ballot = last_ballot }

    :: d_step { done(APPROVE, OLD_WITNESSES) && !now.highest -> begin(STAGE); now.set = now.ballot }
    :: d_step { done(APPROVE, OLD_WITNESSES) && now.highest -> begin(FINISH); now.highest = 0 }
    :: d_step { done(STAGE, NEW_N) || done(FINISH, TO_FINISH) && !now.in_force -> begin(RETIRE) }

    :: d_step { done(FINISH, TO_FINISH) && now.in_force ->
        note(FINISHED_BY_HANDOVER, true);
        take_set(now.set, now.handover) }

    /* The handover. */
    :: d_step { done(RETIRE, TO_RETIRE) ->
        note(FINISHED_BY_RETIRING, now.set != now.ballot);
        lift(now.mark, disk.floor);
        take_set(now.set, now.mark) }

    :: d_step { done(RECOVER, to_recover(now.set)) ->
        note(RECOVERED_NEW_SET, now.set != OLD);
        take_set(now.set, now.handover) }

    /* A deadline, a cancel or a crash. No rule reads shares that no retirement names, so forget those. */
    :: d_step { now.step != IDLE ->
        printf("signer %d: stops\n", S);
        if
        :: now.step == STAGE || done(RETIRE, 0) && now.set == now.ballot -> clear_on_all(staged, now.set)
        :: else
        fi;
        end_ceremony() }

    :: d_step { now.step == IDLE && disk.set != NONE ->
        printf("signer %d: loses its disk\n", S);
        note(LOST, disk.set != OLD);
        disk.set = NONE; disk.floor = 0; disk.handover = 0 }

    /* For each set that a disk has ever had, the worst backup: the lowest handover, and no floor at all. */
    :: d_step { may_restore -> restore(OLD, 0) }
    :: d_step { may_restore && successor_in_force != NONE -> restore(successor_in_force, lowest_handover) }
    fi
}

/* The rest makes the search smaller and changes no outcome. First, forget what no rule will read again. */
#define any_signer(test) (test(ceremonies[0]) || test(ceremonies[SIGNERS - 1]))
#define is_outbid(c) (c.ballot && c.ballot < tokens[i].promised)
#define is_approving(c) (c.step == APPROVE)

inline forget() {
    for (i : 0 .. OLD_N - 1) {
        if
        :: !any_signer(is_outbid) -> tokens[i].promised = 0
        :: else
        fi;
        if
        :: tokens[i].retired && last_ballot == BALLOTS && !any_signer(is_approving) ->
            tokens[i].retired = 1; tokens[i].successor = 0
        :: else
        fi
    }
    i = 0
}

/* Tokens that belong to the same sets are interchangeable, so keep them sorted: the search then meets each
 * state once, and not once for every order. Any `rank` is sound. -DUNSORTED lets tokens keep their numbers.
 */
#define rank(t) (t.mark | t.handover << 3 | t.set << 6 | t.staged << 9 | t.promised << 14 | \
                 t.retired << 17 | t.successor << 20 | t.seen << 23)
#define swap(field) \
    spare = tokens[i].field; tokens[i].field = tokens[i + 1].field; tokens[i + 1].field = spare

inline sort_tokens() {
    do
    :: i == TOKENS - 1 || UNSORTED -> break
    :: else ->
        if
        :: i + 1 != FIRST_NEW && i + 1 != OLD_N && rank(tokens[i]) < rank(tokens[i + 1]) ->
            swap(mark); swap(set); swap(staged); swap(handover);
            swap(promised); swap(retired); swap(successor); swap(seen);
            i = max(i - 1, 0)
        :: else -> i++
        fi
    od;
    i = 0; spare = 0
}

/* Progress is not checked, so `end` lets a history come to a halt. */
proctype visit() { end: do :: atomic { token_rules(); d_step { forget(); sort_tokens() } } od }
proctype signer() { byte n; end: do :: atomic { signer_rules(); d_step { forget(); sort_tokens() } } od }

init {
    byte n;
    atomic {
        for (n : OLD_N .. TOKENS - 1) { tokens[n].set = NONE }
        for (n : 1 .. SIGNERS * TOKENS) { run visit() }
        for (n : 1 .. SIGNERS) { run signer() }
    }
}
