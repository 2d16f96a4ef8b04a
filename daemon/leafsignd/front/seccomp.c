/* The system calls that the front may make. All others fail with EPERM. In C, for the headers' numbers. */
#define Py_LIMITED_API 0x030B0000 /* One build serves Python 3.11 and all later ones. */
#include <Python.h>

#include <errno.h>
#include <linux/audit.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <stddef.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#if defined(__x86_64__) && !defined(__ILP32__)
#define ARCHITECTURE AUDIT_ARCH_X86_64
#elif defined(__aarch64__)
#define ARCHITECTURE AUDIT_ARCH_AARCH64
#endif

#ifdef ARCHITECTURE

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define UNLESS(test, value, skip) BPF_JUMP(BPF_JMP | (test) | BPF_K, value, 0, skip)
#define PASS BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)
#define FAIL(error) BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | (error))

#define ALLOW(call) UNLESS(BPF_JEQ, SYS_##call, 1), PASS
#define ALLOW_IF(call, argument, test, value) \
    UNLESS(BPF_JEQ, SYS_##call, 4), LOAD(args[argument]), UNLESS(test, value, 1), PASS, FAIL(EPERM)

enum { SYS_CLONE3 = 435, SYS_EPOLL_PWAIT2 = 441 }; /* Older headers lack them. */

static struct sock_filter filter[] = {
    LOAD(arch), BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, ARCHITECTURE, 1, 0), FAIL(EPERM),
    LOAD(nr),

    /* Sockets that it has, or accepts. */
    ALLOW(recvfrom), ALLOW(sendto), ALLOW(recvmsg), ALLOW(sendmsg), ALLOW(accept4), ALLOW(shutdown),
    ALLOW(getsockopt), ALLOW(getsockname), ALLOW(getpeername), ALLOW_IF(ioctl, 1, BPF_JEQ, FIONBIO),
    ALLOW(epoll_ctl), ALLOW(epoll_pwait), ALLOW(EPOLL_PWAIT2),
#ifdef SYS_epoll_wait
    ALLOW(epoll_wait),
#endif

    /* Spool files, and its log. */
    ALLOW(read), ALLOW(write), ALLOW(pread64), ALLOW(writev), ALLOW(fstatfs), ALLOW(close),

    /* Memory. */
    ALLOW(brk), ALLOW(mmap), ALLOW(munmap), ALLOW(mremap), ALLOW(mprotect), ALLOW(madvise),

    /* Threads, but no processes. A filter cannot read the flags of clone3; refused so, libc uses clone. */
    ALLOW_IF(clone, 0, BPF_JSET, CLONE_THREAD), UNLESS(BPF_JEQ, SYS_CLONE3, 1), FAIL(ENOSYS),
    ALLOW(futex), ALLOW(set_robust_list), ALLOW(sched_yield), ALLOW(sched_getaffinity), ALLOW(exit),
#ifdef SYS_rseq
    ALLOW(rseq),
#endif

    /* Itself. */
    ALLOW(rt_sigprocmask), ALLOW(rt_sigaction), ALLOW(rt_sigreturn), ALLOW(restart_syscall), ALLOW(exit_group),
    ALLOW(getpid), ALLOW(gettid), ALLOW(getrandom), ALLOW(clock_gettime), ALLOW(gettimeofday),

    FAIL(EPERM),
};
#endif

static PyObject *install(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(nothing))
{
#ifdef ARCHITECTURE
    struct sock_fprog program = {sizeof filter / sizeof *filter, filter};
    return PyBool_FromLong(prctl(PR_SET_SECCOMP, (unsigned long)SECCOMP_MODE_FILTER, &program) == 0);
#else
    return PyBool_FromLong(0);
#endif
}

static PyMethodDef methods[] = {{"install", install, METH_NOARGS, NULL}, {NULL, NULL, 0, NULL}};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_seccomp", .m_methods = methods};

PyMODINIT_FUNC PyInit__seccomp(void)
{
    return PyModuleDef_Init(&definition);
}
