# The two-electron parts of the energy's derivatives by the angles between orbitals p and q of one irrep:
#
#   fock_pq  = sum over r, s, t of (pr|st) two_qrst
#   own_pq   = sum over r, s of two_pprs (qq|rs) + (two_prps + two_prsp) (qr|qs)
#   mixed_pq = sum over r, s of two_pqrs (pq|rs) + (two_prqs + two_prsq) (ps|qr)
#
# Uses: tasks, transformation
# Provides: two_electron_slopes

cdef cppclass SlopeScratch:
    Vector[double] integrals, densities  # (pr|st) and two_prst, as [p, t]
    Vector[double] products
    Vector[const double*] left, right


@cython.final
cdef class SlopeJob:
    cdef PairBasis basis
    cdef const u8[::1] irreps
    cdef const double[::1] packed
    cdef const double[:, :, :, ::1] two
    cdef double[:, :, :, ::1] sums  # [thread, (fock, own, mixed), p, q]
    cdef PerThread[SlopeScratch] scratch

    cdef inline double eri(self, i64 p, i64 q, i64 r, i64 s) noexcept nogil:
        return self.packed[triangle(triangle(p, q), triangle(r, s))]

    cdef void add_pair(self, i64 index, int thread) noexcept nogil:
        cdef SlopeScratch* scratch = &self.scratch[thread]
        cdef i64 a, b, count, others, r = index // self.irreps.shape[0], s = index % self.irreps.shape[0]
        cdef const i64* members
        cdef const i64* partners
        cdef int irrep, shift = self.irreps[r] ^ self.irreps[s]
        for irrep in range(N_IRREPS):
            count, others = self.basis.n_orbitals(irrep), self.basis.n_orbitals(irrep ^ shift)
            if count * others == 0:
                continue
            members = &self.basis.orbitals[self.basis.orbital_start[irrep]]
            partners = &self.basis.orbitals[self.basis.orbital_start[irrep ^ shift]]
            scratch.integrals.resize(count * others)
            scratch.densities.resize(count * others)
            for a in range(count):
                for b in range(others):
                    scratch.integrals[a * others + b] = self.eri(members[a], r, s, partners[b])
                    scratch.densities[a * others + b] = self.two[members[a], r, s, partners[b]]
            list_lines(&scratch.left, scratch.integrals.data(), count, others)
            list_lines(&scratch.right, scratch.densities.data(), count, others)
            scratch.products.assign(count * count, 0)
            overlap_rows(scratch.left.data(), count, scratch.right.data(), count, scratch.products.data(), 0, others)
            for a in range(count):
                for b in range(count):
                    self.sums[thread, 0, members[a], members[b]] += scratch.products[a * count + b]
            if shift == 0:
                self.add_curvature(r, s, members, count, thread)

    cdef inline void add_curvature(self, i64 r, i64 s, const i64* members, i64 count, int thread) noexcept nogil:
        """two_prqs is read as two_rpsq, and two_pqrs as two_rspq, which run along q."""
        cdef const double* integrals = self.scratch[thread].integrals.data()
        cdef const double* densities = self.scratch[thread].densities.data()
        cdef double* coulomb = self.scratch[thread].products.data()
        cdef double direct, exchanged
        cdef i64 a, b, p, q
        for b in range(count):
            coulomb[b] = self.eri(members[b], members[b], r, s)
        for a in range(count):
            p = members[a]
            direct, exchanged = self.two[r, s, p, p], self.two[r, p, s, p] + densities[a * count + a]
            for b in range(count):
                q = members[b]
                self.sums[thread, 1, p, q] += direct * coulomb[b] + exchanged * integrals[b * count + b]
                self.sums[thread, 2, p, q] += (
                    self.two[r, s, p, q] * self.eri(p, q, r, s)
                    + (self.two[r, p, s, q] + densities[a * count + b]) * integrals[b * count + a]
                )


def two_electron_slopes(integrals, two):
    """[(fock, own, mixed), p, q]"""
    cdef SlopeJob job = SlopeJob()
    n = integrals.n_orbitals
    job.basis, job.irreps, job.packed = PairBasis(integrals.irreps), integrals.irreps, integrals.two_electron
    job.two = two
    job.sums = sums = np.zeros((default_threads, 3, n, n))
    job.scratch.resize(default_threads)
    run_tasks(<Task>SlopeJob.add_pair, <void*>job, n * n, default_threads)
    return sums.sum(axis=0)
