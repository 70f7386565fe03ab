"""The lines of an FCIDUMP file after its header: `value i j k l`."""

from cpython.conversion cimport PyOS_string_to_double
from libc.math cimport fabs, isfinite

from common cimport i64, triangle, u8

import numpy as np

cdef extern from "numbers.h" namespace "native":
    bint read_plain_number(const u8*, i64, double*)

cdef enum:
    MAX_NUMBER_LENGTH = 100

# Repeats must agree to this, absolutely plus relatively: files round each copy separately.
cdef double REPEAT_TOLERANCE = 1e-7


class BadLine(Exception):
    """The arguments are the kind of fault, the line number and the line's text."""


cdef inline bint is_digit(u8 letter) noexcept nogil:
    return c"0" <= letter <= c"9"


cdef inline bint is_separator(u8 letter) noexcept nogil:
    return letter == c" " or letter == c"\t" or letter == c"," or letter == c"\f" or letter == 0x1A


cdef class LineReader:
    """Fills packed integrals from chunks of whole lines.

    `orders` has a bit for each of the eight index orders in which an integral was listed:
    1 for a swap within the larger pair, 2 within the smaller one, 4 for a swap of the pairs.
    """
    cdef readonly object one_electron, two_electron, one_listed, orders
    cdef readonly double core_energy
    cdef readonly bint has_core, ends_with_core
    cdef readonly i64 line, n_integrals
    cdef double[::1] one, two
    cdef u8[::1] one_seen, two_seen
    cdef int n_orbitals

    def __init__(self, int n_orbitals, i64 first_line):
        n_pairs = n_orbitals * (n_orbitals + 1) // 2
        self.n_orbitals, self.line = n_orbitals, first_line - 1
        self.one = self.one_electron = np.zeros(n_pairs)
        self.one_seen = self.one_listed = np.zeros(n_pairs, np.uint8)
        self.two = self.two_electron = np.zeros(triangle(n_pairs, 0))
        self.two_seen = self.orders = np.zeros(triangle(n_pairs, 0), np.uint8)

    def feed(self, bytes chunk):
        cdef const u8* text = chunk
        cdef i64 start = 0, end, size = len(chunk)
        while start < size:
            end = start
            while end < size and text[end] != c"\n":
                end += 1
            self.line += 1
            fault = self.read_line(text + start, end - start)
            if fault is not None:
                raise BadLine(fault, self.line, chunk[start:min(end, start + 100)].decode("ascii", "replace").strip())
            start = end + 1

    cdef str read_line(self, const u8* text, i64 size):
        cdef i64 starts[5]
        cdef i64 ends[5]
        cdef i64 index[4]
        cdef i64 at = 0
        cdef int field, count = 0
        cdef double value
        while True:
            while at < size and is_separator(text[at]):
                at += 1
            if at == size or text[at] == c"!" or text[at] == c"#":
                break
            if text[at] == c"(":
                return "complex"
            if count == 5:
                return "long"
            starts[count] = at
            while at < size and not is_separator(text[at]) and text[at] != c"!":
                at += 1
            ends[count] = at
            count += 1
        if count < 5:
            return "short" if count else None
        for field in range(4):
            index[field] = 0
            for at in range(starts[field + 1], ends[field + 1]):
                if not is_digit(text[at]):
                    return "index"
                index[field] = min(10 * index[field] + text[at] - c"0", 1 << 20)
            if index[field] > self.n_orbitals:
                return "range"
        if not read_number(text + starts[0], ends[0] - starts[0], &value):
            return "value"
        self.n_integrals += 1
        return self.store(value, index[0], index[1], index[2], index[3])

    cdef str store(self, double value, i64 i, i64 j, i64 k, i64 l):
        cdef i64 first, second, at
        cdef int order
        self.ends_with_core = not (i or j or k or l)
        if i and j and k and l:
            first, second = triangle(i - 1, j - 1), triangle(k - 1, l - 1)
            at = triangle(first, second)
            if self.two_seen[at] and differ(self.two[at], value):
                return "conflict"
            order = (i < j) + 2 * (k < l) if first >= second else 4 + (k < l) + 2 * (i < j)
            self.two[at] = value
            self.two_seen[at] |= 1 << order
        elif k or l or (j and not i):
            return "zeros"
        elif j:
            at = triangle(i - 1, j - 1)
            if self.one_seen[at] and differ(self.one[at], value):
                return "conflict"
            self.one[at], self.one_seen[at] = value, 1
        elif not i:
            if self.has_core and differ(self.core_energy, value):
                return "conflict"
            self.core_energy, self.has_core = value, True
        return None


cdef inline bint differ(double a, double b) noexcept nogil:
    return fabs(a - b) > REPEAT_TOLERANCE * (1 + min(fabs(a), 10.0))


cdef bint read_number(const u8* text, i64 size, double* value) except -1:
    """Fortran writes 1.0D-02, and 1.0-100 when the exponent has three digits."""
    cdef char cleaned[2 * MAX_NUMBER_LENGTH + 1]
    cdef i64 at, length = 0
    if size > MAX_NUMBER_LENGTH:
        return False
    if read_plain_number(text, size, value):
        return fabs(value[0]) < 1e15
    for at in range(size):
        if text[at] == 0:
            return False
        if text[at] in b"+-" and at and (is_digit(text[at - 1]) or text[at - 1] == c"."):
            cleaned[length] = c"e"
            length += 1
        cleaned[length] = c"e" if text[at] in b"dDqQ" else text[at]
        length += 1
    cleaned[length] = 0
    try:
        value[0] = PyOS_string_to_double(cleaned, NULL, NULL)
    except ValueError:
        return False
    return isfinite(value[0]) and fabs(value[0]) < 1e15
