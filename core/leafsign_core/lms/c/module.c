/* The Python binding: checks every argument, then hashes with the GIL released. See _native.pyi. */
#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030B0000 /* One build serves Python 3.11 and all later ones. */
#include <Python.h>

#include "lms.h"

#define BYTES(pointer) ((const uint8_t *)(pointer))

static bool check(bool holds, const char *problem)
{
    if (!holds)
        PyErr_SetString(PyExc_ValueError, problem);
    return holds;
}

/* Converts the first argument of each function: (kernel index, shake, n, w, h, I). */
static int to_tree(PyObject *tuple, void *tree)
{
    int index, shake, n, w, h;
    const char *I;
    Py_ssize_t I_size;

    if (!check(PyTuple_Check(tuple), "a tree is a tuple")
        || !PyArg_ParseTuple(tuple, "ipiiiy#", &index, &shake, &n, &w, &h, &I, &I_size))
        return 0;
    const struct kernel *kernel = kernel_at(index);
    return check(kernel, "no such kernel") && check(I_size == 16, "I has the wrong size")
           && check(lms_tree(tree, kernel, shake, n, w, h, BYTES(I)), "no such parameter set");
}

/* Both leaf numbers and the numbers of inner nodes lie below 2^h. */
static bool check_range(const struct tree *tree, Py_ssize_t first, Py_ssize_t count)
{
    Py_ssize_t end = (Py_ssize_t)1 << tree->h;
    return check(0 <= first && first <= end && 0 <= count && count <= end - first, "outside the tree");
}

static bool check_size(const struct tree *tree, Py_ssize_t size, Py_ssize_t values)
{
    return check(size == values * (Py_ssize_t)tree->n, "an argument has the wrong size");
}

/* Takes `object` as the waypoints of `count` leaves, or None as none. The caller releases `view`. */
static bool to_waypoints(const struct tree *tree, PyObject *object, int access, Py_ssize_t count, Py_buffer *view,
                         struct waypoints *waypoints)
{
    *waypoints = (struct waypoints){0};
    if (object == Py_None)
        return true;
    if (PyObject_GetBuffer(object, view, access) < 0)
        return false;
    unsigned per_chain = view->len > count * tree->p * tree->n ? 3 : 1;
    *waypoints = (struct waypoints){view->buf, per_chain};
    return check_size(tree, view->len, count * tree->p * per_chain)
           && check(per_chain < 1u << tree->w, "too many waypoints for the width");
}

/* A new bytes object for `count` nodes or chain values, and where to write them. */
static PyObject *output(const struct tree *tree, Py_ssize_t count, uint8_t **to)
{
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, count * tree->n);
    if (bytes)
        *to = (uint8_t *)PyBytes_AsString(bytes);
    return bytes;
}

static PyObject *leaves(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    struct tree tree;
    struct waypoints waypoints;
    Py_buffer seed, view = {0};
    Py_ssize_t first, count;
    PyObject *kept = Py_None, *result = NULL;
    uint8_t *to;

    if (!PyArg_ParseTuple(arguments, "O&y*nn|O", to_tree, &tree, &seed, &first, &count, &kept))
        return NULL;
    if (check_size(&tree, seed.len, 1) && check_range(&tree, first, count)
        && to_waypoints(&tree, kept, PyBUF_WRITABLE, count, &view, &waypoints)
        && (result = output(&tree, count, &to))) {
        Py_BEGIN_ALLOW_THREADS
        lms_leaves(&tree, seed.buf, waypoints, first, count, to);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&view);
    PyBuffer_Release(&seed);
    return result;
}

static PyObject *parents(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    struct tree tree;
    const char *children;
    Py_ssize_t first, size;
    PyObject *result = NULL;
    uint8_t *to;

    if (!PyArg_ParseTuple(arguments, "O&ny#", to_tree, &tree, &first, &children, &size))
        return NULL;
    Py_ssize_t count = size / (2 * tree.n);
    if (check_size(&tree, size, 2 * count) && check_range(&tree, first, count)
        && (result = output(&tree, count, &to))) {
        Py_BEGIN_ALLOW_THREADS
        lms_parents(&tree, first, count, BYTES(children), to);
        Py_END_ALLOW_THREADS
    }
    return result;
}

static PyObject *sign(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    struct tree tree;
    struct waypoints waypoints;
    Py_buffer seed, view = {0};
    const char *Q;
    Py_ssize_t first, Q_size;
    PyObject *kept = Py_None, *result = NULL;
    uint8_t *to;

    if (!PyArg_ParseTuple(arguments, "O&y*ny#|O", to_tree, &tree, &seed, &first, &Q, &Q_size, &kept))
        return NULL;
    Py_ssize_t count = Py_MAX(1, Q_size / tree.n);
    if (check_size(&tree, seed.len, 1) && check_size(&tree, Q_size, count) && check_range(&tree, first, count)
        && to_waypoints(&tree, kept, PyBUF_SIMPLE, count, &view, &waypoints)
        && (result = output(&tree, count * tree.p, &to))) {
        Py_BEGIN_ALLOW_THREADS
        lms_sign(&tree, seed.buf, waypoints, first, count, BYTES(Q), to);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&view);
    PyBuffer_Release(&seed);
    return result;
}

/* Converts a tuple of leaf numbers. */
static bool to_numbers(const struct tree *tree, PyObject *tuple, Py_ssize_t count, uint32_t q[])
{
    for (Py_ssize_t at = 0; at < count; at++) {
        Py_ssize_t number = PyLong_AsSsize_t(PyTuple_GetItem(tuple, at));
        if (PyErr_Occurred() || !check_range(tree, number, 1))
            return false;
        q[at] = number;
    }
    return true;
}

static PyObject *root(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    struct tree tree;
    const char *Q, *y, *paths;
    Py_ssize_t Q_size, y_size, paths_size;
    PyObject *numbers, *result = NULL;
    uint8_t *to;

    if (!PyArg_ParseTuple(arguments, "O&Oy#y#y#", to_tree, &tree, &numbers, &Q, &Q_size, &y, &y_size, &paths,
                          &paths_size)
        || !(numbers = PyTuple_Check(numbers) ? Py_NewRef(numbers) : PyTuple_Pack(1, numbers)))
        return NULL;
    Py_ssize_t count = PyTuple_Size(numbers);
    uint32_t *q = PyMem_New(uint32_t, count);
    if (!q)
        PyErr_NoMemory();
    else if (check_size(&tree, Q_size, count) && check_size(&tree, y_size, count * tree.p)
             && check_size(&tree, paths_size, count * tree.h) && to_numbers(&tree, numbers, count, q)
             && (result = output(&tree, count, &to))) {
        Py_BEGIN_ALLOW_THREADS
        lms_roots(&tree, count, q, BYTES(Q), BYTES(y), BYTES(paths), to);
        Py_END_ALLOW_THREADS
    }
    PyMem_Free(q);
    Py_DECREF(numbers);
    return result;
}

static PyObject *spin(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    struct tree tree;
    int steps;

    if (!PyArg_ParseTuple(arguments, "O&i", to_tree, &tree, &steps) || !check(steps >= 0, "negative steps"))
        return NULL;
    unsigned lanes = tree.hasher->lanes, each = (steps + lanes - 1) / lanes;
    Py_BEGIN_ALLOW_THREADS
    lms_spin(&tree, each);
    Py_END_ALLOW_THREADS
    return PyLong_FromUnsignedLong(each * lanes);
}

static PyObject *kernels(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(nothing))
{
    PyObject *list = PyList_New(0);
    const struct kernel *kernel;

    for (unsigned index = 0; list && (kernel = kernel_at(index)); index++) {
        PyObject *entry = Py_BuildValue("sI", kernel->name, Py_MAX(kernel->sha256.lanes, kernel->shake256.lanes));
        if (!entry || PyList_Append(list, entry) < 0)
            Py_CLEAR(list);
        Py_XDECREF(entry);
    }
    return list;
}

static PyMethodDef methods[] = {
    {"kernels", kernels, METH_NOARGS, NULL},
    {"leaves", leaves, METH_VARARGS, NULL},
    {"parents", parents, METH_VARARGS, NULL},
    {"sign", sign, METH_VARARGS, NULL},
    {"root", root, METH_VARARGS, NULL},
    {"spin", spin, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void)
{
    return PyModuleDef_Init(&definition);
}
