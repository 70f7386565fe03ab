# Genealogical spin functions. A path has one bit for each open shell, set where the spin is
# coupled down. Its path id is its place among the valid paths in numeric order: the two singlets
# of four shells are udud = 0b1010 (path id 0) and uudd = 0b1100 (path id 1). Spins are doubled.
#
# Uses: nothing
# Provides: MAX_OPEN_SHELLS, path_count, id_of_path, path_of_id, padded_shell_pairs, spin_correlations, paths_of_ids

cdef enum:
    MAX_KET_OPEN = 28  # a path, its pattern and the shell count then share one 64-bit key
    MAX_BRA_OPEN = 32
    MAX_SHELL_PAIRS = 496  # pairs of MAX_BRA_OPEN shells, a multiple of 4

MAX_OPEN_SHELLS = MAX_KET_OPEN

cdef u32 PATH_COUNTS[MAX_BRA_OPEN + 1][MAX_BRA_OPEN + 4]


cdef inline u32 path_count(int shells, int spin) noexcept nogil:
    """The number of ways to couple that many shells to a spin from -1 up."""
    return PATH_COUNTS[shells][spin + 1]


cdef void count_paths() noexcept nogil:
    cdef int shells, spin
    PATH_COUNTS[0][1] = 1
    for shells in range(1, MAX_BRA_OPEN + 1):
        for spin in range(shells + 1):
            PATH_COUNTS[shells][spin + 1] = path_count(shells - 1, spin - 1) + path_count(shells - 1, spin + 1)


count_paths()


cdef inline u32 id_of_path(u32 path, int shells) noexcept nogil:
    """Each step down skips all the paths that reach the same point by a step up."""
    cdef int shell, spin = 0
    cdef u32 path_id = 0
    for shell in range(shells):
        if (path >> shell) & 1:
            spin -= 1
            path_id += path_count(shell, spin - 1)
        else:
            spin += 1
    return path_id


cdef inline u32 path_of_id(u32 path_id, int shells, int spin) noexcept nogil:
    cdef int shell
    cdef u32 path = 0, from_below
    for shell in range(shells - 1, -1, -1):
        from_below = path_count(shell, spin - 1)
        if path_id >= from_below:
            path_id -= from_below
            path |= 1U << shell
            spin += 1
        else:
            spin -= 1
    return path


# The pairs k < l of open shells, at l (l - 1) / 2 + k.
cdef u8 SHELL_PAIRS[MAX_SHELL_PAIRS][2]
SHELL_PAIRS[:] = np.transpose(np.tril_indices(MAX_BRA_OPEN, -1))[:, ::-1].tolist()


cdef inline int padded_shell_pairs(int shells) noexcept nogil:
    return (shells * (shells - 1) // 2 + 3) & ~3


cdef void spin_correlations(u32 path, int shells, double* out) noexcept nogil:
    """out[l (l - 1) / 2 + k] = -2 <s_k . s_l> for k < l, then zeros up to padded_shell_pairs.

    By the projection theorem s_k acts as share[k] times the spin S coupled so far, and
    2 S . s_l = S'(S' + 1) - S(S + 1) - 3/4. For ud this gives 3/2, and for uu -1/2.
    """
    cdef double share[MAX_BRA_OPEN]
    cdef double before = 0, after
    cdef int k, l, spin = 0, at = 0
    for l in range(shells):
        spin += -1 if (path >> l) & 1 else 1
        after = 0.25 * spin * (spin + 2)
        share[l] = (after + 0.75 - before) / (2 * after) if spin else 0
        for k in range(l):
            out[at + k] = (before + 0.75 - after) * share[k]
            share[k] *= 1 - share[l]
        at += l
        before = after
    for k in range(at, padded_shell_pairs(shells)):
        out[k] = 0


def paths_of_ids(const i64[::1] path_ids, const i64[::1] shells, int spin):
    result = np.empty(path_ids.shape[0], np.uint32)
    cdef u32[::1] paths = result
    cdef i64 index
    for index in range(path_ids.shape[0]):
        paths[index] = path_of_id(path_ids[index], shells[index], spin)
    return result
