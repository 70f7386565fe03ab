# A random set of the determinants that some operators reach. Each operator on each ket fires by itself, with the
# chance 1 - exp(-rate c^2). So the chance that a determinant is in the set is known from its amplitudes alone.
#
# Uses: tasks, configurations, integrals
# Provides: draw_determinants

cdef extern from "<algorithm>" namespace "std" nogil:
    double* first_above "std::upper_bound"(double*, double*, double)

cdef enum:
    KETS_IN_TASK = 512
    CERTAIN = 40  # the rate c^2 from which the chance is 1 to rounding
    RECENT_BITS = 16

cdef cppclass Drawn:
    Vector[Keyed] found  # each determinant's hash, and as `tie` a ket and an operator that give it
    Vector[u64] recent  # hashes; drops most repeats at once
    size_t distinct  # in `found`, when it was last sorted


cdef void drop_repeats(Vector[Keyed]* items) noexcept nogil:
    cdef Keyed* all = items.data()
    cdef size_t at, count = 0
    sort(all, all + items.size())
    for at in range(items.size()):
        if count == 0 or all[at].key != all[count - 1].key:
            all[count] = all[at]
            count += 1
    items.resize(count)


@cython.final
cdef class DrawJob:
    cdef const u64[:, ::1] kets
    cdef const double[::1] values
    cdef const i64[:, ::1] operators  # [operator, (creator, annihilator, annihilator)], with -1 for none
    cdef double[::1] summed_rates
    cdef int n, words  # orbitals, and words in a string
    cdef u64 seed
    cdef u64 part, parts  # this process keeps the hashes that are `part` modulo `parts`
    cdef u64[:, ::1] out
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
                    self.fire(ket * count + at, own)
                at += 1
            if own.found.size() > 2 * own.distinct + (1 << 20):
                drop_repeats(&own.found)
                own.distinct = own.found.size()

    cdef inline bint flip(self, u64* strings, i64 place, bint was_set) noexcept nogil:
        """False if the spin orbital is not as expected. The place -1 is none."""
        if place < 0:
            return True
        place += (64 * self.words - self.n) * (place >= self.n)
        strings[place >> 6] ^= 1ULL << (place & 63)
        return bit_at(strings, place) != was_set

    cdef inline bint apply(self, u64 event, u64* strings) noexcept nogil:
        """An event is a ket times the number of operators, plus an operator. False if that gives no determinant."""
        cdef const i64* places = &self.operators[event % self.operators.shape[0], 0]
        memcpy(strings, &self.kets[event // self.operators.shape[0], 0], 16 * self.words)
        return (
            self.flip(strings, places[2], True) and self.flip(strings, places[1], True)
            and self.flip(strings, places[0], False)
        )

    cdef inline void fire(self, u64 event, Drawn* own) noexcept nogil:
        cdef u64 strings[MAX_CONFIG_WORDS]
        cdef Keyed found
        cdef int word
        if not self.apply(event, strings):
            return
        found.key, found.tie = 1, event
        for word in range(2 * self.words):
            found.key = scramble(found.key ^ strings[word])
        cdef u64* recent = &own.recent[found.key >> (64 - RECENT_BITS)]
        if recent[0] != found.key and found.key % self.parts == self.part:
            recent[0] = found.key
            own.found.push_back(found)

    cdef void spell(self, i64 task, int thread) noexcept nogil:
        cdef i64 at
        for at in range(task * KETS_IN_TASK, min((task + 1) * KETS_IN_TASK, self.out.shape[0])):
            self.apply(self.drawn[0].found[at].tie, &self.out[at, 0])

    cdef void merge(self, i64 unused, int thread) noexcept nogil:
        cdef size_t other, at
        for other in range(1, self.drawn.size()):
            for at in range(self.drawn[other].found.size()):
                self.drawn[0].found.push_back(self.drawn[other].found[at])
        drop_repeats(&self.drawn[0].found)


def draw_determinants(kets, operators, rates, u64 seed, int threads, int part=0, int parts=1):
    """The strings of one of so many disjoint parts of the set, which does not depend on the threads or the parts."""
    cdef DrawJob job = DrawJob()
    job.kets, job.values, job.n, job.words = kets.strings, kets.values, kets.n_orbitals, kets.n_words
    job.operators, job.seed, job.part, job.parts = operators, seed, part, parts
    job.summed_rates = np.append(0, np.cumsum(rates))
    job.drawn.resize(threads)
    run_tasks(<Task>DrawJob.draw, <void*>job, pieces_of(len(kets.values), KETS_IN_TASK), threads)
    run_once(<Task>DrawJob.merge, <void*>job)
    job.out = found = np.empty((job.drawn[0].found.size(), 2 * job.words), np.uint64)
    run_tasks(<Task>DrawJob.spell, <void*>job, pieces_of(len(found), KETS_IN_TASK), threads)
    return found
