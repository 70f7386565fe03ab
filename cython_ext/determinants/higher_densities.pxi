# Transition densities of two and three particles between determinants.
#
# Uses: tasks, neighbours
# Provides: ordered_densities

cdef enum:
    BRAS_IN_TASK = 64

# The orders of three things, the first two of which leave the last in its place, each followed by its sign.
cdef int ORDERINGS[6][4]
ORDERINGS[:] = [[0, 1, 2, 1], [1, 0, 2, -1], [0, 2, 1, -1], [2, 0, 1, 1], [1, 2, 0, 1], [2, 1, 0, -1]]


@cython.final
cdef class HigherDensitySweep(NeighbourSweep):
    cdef const u64[:, ::1] bras
    cdef const double[::1] bra_values
    cdef double[:, ::1] out

    cdef void add_product(
        self, const int* created, int n_created, const int* removed, int n_removed, double value, int thread
    ) noexcept nogil:
        cdef int ordering, particle, partner, betas, n = self.n
        cdef i64 place
        for ordering in range(2 if n_removed == 2 else 6):
            place = betas = 0
            for particle in range(n_removed):
                partner = removed[ORDERINGS[ordering][particle]]
                if (partner >= n) != (created[particle] >= n):
                    break
                betas += partner >= n
                place = (place * n + created[particle] % n) * n + partner % n
            else:
                # The annihilators of a density matrix stand in reverse, which is one more sign for two or three.
                atomic_add(&self.out[betas if n_removed == 2 else 0, place], -ORDERINGS[ordering][3] * value)

    cdef void add_bras(self, i64 task, int thread) noexcept nogil:
        cdef i64 bra
        for bra in range(task * BRAS_IN_TASK, min((task + 1) * BRAS_IN_TASK, self.bras.shape[0])):
            if not stopping():
                self.visit_kets(&self.bras[bra, 0], self.bra_values[bra], thread)


def ordered_densities(bra, ket, int order, int threads):
    """[block, p, q, r, s, ...] = <a+_p a+_r ... a_s a_q> with the creators' spin orbitals ascending.

    Two particles have the blocks alpha alpha, alpha beta and beta beta; three have one, summed over spins.
    """
    cdef HigherDensitySweep sweep = HigherDensitySweep()
    sweep.prepare(ket, order, order)
    sweep.bras, sweep.bra_values = bra.strings, bra.values
    sweep.out = out = np.zeros((3 if order == 2 else 1, ket.n_orbitals ** (2 * order)))
    run_tasks(<Task>HigherDensitySweep.add_bras, <void*>sweep, pieces_of(len(bra.values), BRAS_IN_TASK), threads)
    return out.reshape((len(out),) + (ket.n_orbitals,) * (2 * order))
