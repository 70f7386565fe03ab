# A random set of the determinants that some operators reach. Each operator on each ket fires by itself, with the
# chance 1 - exp(-rate c^2). So the chance that a determinant is in the set is known from its amplitudes alone.
#
# Uses: tasks, configurations, neighbours
# Provides: draw_determinants

cdef extern from "<algorithm>" namespace "std" nogil:
    double* first_above "std::upper_bound"(double*, double*, double)

cdef enum:
    KETS_IN_TASK = 512
    CERTAIN = 40  # the rate c^2 from which the chance is 1 to rounding
    RECENT_BITS = 16

cdef cppclass Drawn:
    Vector[Keyed] found  # alpha and beta strings
    Vector[Keyed] recent  # by a hash; drops most repeats at once
    size_t distinct  # in `found`, when it was last sorted


cdef void drop_repeats(Vector[Keyed]* items) noexcept nogil:
    cdef Keyed* all = items.data()
    cdef size_t at, count = 0
    sort(all, all + items.size())
    for at in range(items.size()):
        if count == 0 or all[at].key != all[count - 1].key or all[at].tie != all[count - 1].tie:
            all[count] = all[at]
            count += 1
    items.resize(count)


@cython.final
cdef class DrawJob:
    cdef const u64[:, ::1] kets
    cdef const double[::1] values
    cdef const i64[:, ::1] operators  # [operator, (creator, annihilator, annihilator)], with -1 for none
    cdef double[::1] summed_rates
    cdef int n
    cdef u64 seed
    cdef Vector[Drawn] drawn

    cdef void draw(self, i64 task, int thread) noexcept nogil:
        cdef Drawn* own = &self.drawn[thread]
        cdef double* sums = &self.summed_rates[0]
        cdef i64 ket, at, count = self.operators.shape[0]
        cdef u64 state
        cdef double weight, wait
        own.recent.resize(1 << RECENT_BITS)
        for ket in range(task * KETS_IN_TASK, 0 if stopping() else min((task + 1) * KETS_IN_TASK, len(self.values))):
            weight, state, at = self.values[ket] ** 2, scramble(self.seed + scramble(ket)), 0
            while at < count:
                if weight * (sums[at + 1] - sums[at]) < CERTAIN:
                    state = scramble(state)
                    wait = -log(ldexp(<double>(state >> 11) + 0.5, -53)) / weight
                    at = first_above(sums + at, sums + count + 1, sums[at] + wait) - sums - 1
                if at < count:
                    self.fire(self.kets[ket, 0] | (<u128>self.kets[ket, 1]) << self.n, &self.operators[at, 0], own)
                at += 1
            if own.found.size() > 2 * own.distinct + (1 << 20):
                drop_repeats(&own.found)
                own.distinct = own.found.size()

    cdef inline void fire(self, u128 bits, const i64* operator, Drawn* own) noexcept nogil:
        cdef u128 removed = one_bit(operator[1]) | (one_bit(operator[2]) if operator[2] >= 0 else 0)
        cdef u128 created = one_bit(operator[0]) if operator[0] >= 0 else 0
        cdef Keyed strings
        if removed & ~bits or created & bits & ~removed:
            return
        bits ^= removed ^ created
        strings.key, strings.tie = <u64>(bits & (one_bit(self.n) - 1)), <u64>(bits >> self.n)
        cdef u64 mark = scramble(strings.key ^ scramble(strings.tie))
        cdef Keyed* recent = &own.recent[mark >> (64 - RECENT_BITS)]
        # Complemented, as an unused place would otherwise stand for the determinant without electrons.
        if recent.key != ~strings.key or recent.tie != ~strings.tie or not (recent.key | recent.tie):
            recent.key, recent.tie = ~strings.key, ~strings.tie
            own.found.push_back(strings)

    cdef void merge(self, i64 unused, int thread) noexcept nogil:
        cdef size_t other, at
        for other in range(1, self.drawn.size()):
            for at in range(self.drawn[other].found.size()):
                self.drawn[0].found.push_back(self.drawn[other].found[at])
        drop_repeats(&self.drawn[0].found)


def draw_determinants(kets, operators, rates, u64 seed, int threads):
    """[determinant, (alpha, beta)], sorted. They do not depend on the threads."""
    cdef DrawJob job = DrawJob()
    job.kets, job.values, job.n, job.operators, job.seed = kets.strings, kets.values, kets.n_orbitals, operators, seed
    job.summed_rates = np.append(0, np.cumsum(rates))
    job.drawn.resize(threads)
    run_tasks(<Task>DrawJob.draw, <void*>job, pieces_of(len(kets.values), KETS_IN_TASK), threads)
    run_once(<Task>DrawJob.merge, <void*>job)
    cdef u64[:, ::1] found = np.empty((job.drawn[0].found.size(), 2), np.uint64)
    if len(found):
        memcpy(&found[0, 0], job.drawn[0].found.data(), 16 * len(found))
    return np.asarray(found)
