# The two-electron parts of the energy's derivatives by the angles between orbitals p and q of one irrep:
#
#   fock_pq  = sum over r, s, t of (pr|st) two_qrst
#   own_pq   = sum over r, s of two_pprs (qq|rs) + (two_prps + two_prsp) (qr|qs)
#   mixed_pq = sum over r, s of two_pqrs (pq|rs) + (two_prqs + two_prsq) (ps|qr)
#
# Uses: tasks, transformation
# Provides: two_electron_slopes

cdef cppclass SlopeScratch:
    Vector[double] integrals, densities  # (pt|rs) and two_ptrs, as [p, t]
    Vector[double] products
    Vector[const double*] left, right


@cython.final
cdef class SlopeJob:
    cdef PairBasis basis
    cdef const u8[::1] irreps
    cdef const double[::1] packed
    cdef const double[::1] folded
    cdef double[:, :, :, ::1] sums  # [thread, (fock, own, mixed), p, q]
    cdef PerThread[SlopeScratch] scratch

    cdef inline double eri(self, i64 p, i64 q, i64 r, i64 s) noexcept nogil:
        return self.packed[triangle(triangle(p, q), triangle(r, s))]

    cdef inline double two(self, i64 p, i64 q, i64 r, i64 s) noexcept nogil:
        """The mean of the density's elements that meet (pq|rs), which is all that the energy depends on."""
        cdef i64 left = triangle(p, q), right = triangle(r, s)
        return 0.5 * (1 + (p == q)) * (1 + (r == s)) * (1 + (left == right)) * self.folded[triangle(left, right)]

    cdef void add_pair(self, i64 index, int thread) noexcept nogil:
        """The terms of fock from one row of the integrals. Neighbouring rows share their lines of the cache."""
        cdef SlopeScratch* scratch = &self.scratch[thread]
        cdef i64 a, b, count, others, r = index // self.irreps.shape[0], s = index % self.irreps.shape[0]
        cdef const i64* members
        cdef const i64* partners
        cdef int irrep, shift = self.irreps[r] ^ self.irreps[s]
        for irrep in range(N_IRREPS if s <= r else 0):
            count, others = self.basis.n_orbitals(irrep), self.basis.n_orbitals(irrep ^ shift)
            if count * others == 0:
                continue
            members = &self.basis.orbitals[self.basis.orbital_start[irrep]]
            partners = &self.basis.orbitals[self.basis.orbital_start[irrep ^ shift]]
            scratch.integrals.resize(count * others)
            scratch.densities.resize(count * others)
            for a in range(count):
                for b in range(others):
                    scratch.integrals[a * others + b] = self.eri(members[a], partners[b], r, s)
                    scratch.densities[a * others + b] = (1 + (s < r)) * self.two(members[a], partners[b], r, s)
            list_lines(&scratch.left, scratch.integrals.data(), count, others)
            list_lines(&scratch.right, scratch.densities.data(), count, others)
            scratch.products.assign(count * count, 0)
            overlap_rows(scratch.left.data(), count, scratch.right.data(), count, scratch.products.data(), 0, others)
            for a in range(count):
                for b in range(count):
                    self.sums[thread, 0, members[a], members[b]] += scratch.products[a * count + b]

    cdef void add_curvature(self, i64 p, int thread) noexcept nogil:
        """The row p of own and of mixed."""
        cdef i64 q, r, s, n = self.irreps.shape[0]
        cdef double direct, exchanged
        for r in range(n):
            for s in range(n):
                if self.irreps[r] != self.irreps[s]:
                    continue
                direct, exchanged = self.two(p, p, r, s), 2 * self.two(p, r, p, s)
                for q in range(n if direct != 0 or exchanged != 0 else 0):
                    if self.irreps[q] == self.irreps[p]:
                        self.sums[thread, 1, p, q] += direct * self.eri(q, q, r, s) + exchanged * self.eri(q, r, q, s)
        for q in range(p + 1):
            if self.irreps[q] == self.irreps[p]:
                self.sums[thread, 2, p, q] = self.sums[thread, 2, q, p] = self.mixed(p, q)

    cdef double mixed(self, i64 p, i64 q) noexcept nogil:
        cdef i64 r, s
        cdef double total = 0
        for r in range(self.irreps.shape[0]):
            for s in range(self.irreps.shape[0]):
                if self.irreps[r] == self.irreps[s]:
                    total += self.two(p, q, r, s) * self.eri(p, q, r, s)
                    total += 2 * self.two(p, r, q, s) * self.eri(p, s, q, r)
        return total


def two_electron_slopes(integrals, folded, bint with_curvature=True):
    """[(fock, own, mixed), p, q], from the folded density of half_densities. The last two are 0 unless asked for."""
    cdef SlopeJob job = SlopeJob()
    n = integrals.n_orbitals
    job.basis, job.irreps, job.packed = PairBasis(integrals.irreps), integrals.irreps, integrals.two_electron
    job.folded = folded
    job.sums = sums = np.zeros((default_threads, 3, n, n))
    job.scratch.resize(default_threads)
    run_tasks(<Task>SlopeJob.add_pair, <void*>job, n * n, default_threads)
    run_tasks(<Task>SlopeJob.add_curvature, <void*>job, n if with_curvature else 0, default_threads)
    return sums.sum(axis=0)
