# Ranking: the external CSFs that pass a criterion for any root, as several sorted spaces.
#
# Uses: tasks, configurations, spaces, spin_paths, couplings, integrals, batches, excitations, amplitudes, externals
# Provides: Selection

cdef enum:
    CHOSEN_CONFIGS = 1 << 14  # a thread begins another space after this many, so that each is sorted in cache

cdef cppclass Chosen:
    Vector[u64] configs  # in the order they were met
    Vector[i64] ends  # of each one's paths
    Vector[u32] paths
    # Where it goes as a space.
    u64* sorted_configs
    i64* offsets
    u32* sorted_paths


@cython.final
cdef class Selection(ExternalSweep):
    """Chooses CSFs whose amplitude exceeds `floor` and `cmin` times the energy denominator."""
    cdef double cmin, highest_energy
    cdef PerThread[Vector[Chosen]] chosen  # the last is being filled
    cdef Vector[Chosen*] filled

    def __init__(
        self, Excitations excitations, Couplings couplings, energies, i64 max_bytes,
        *, double cmin, double floor, bint largest_term, double smallest_parent, double child_cutoff,
        double term_cutoff,
    ):
        self.attach(excitations, couplings, energies, max_bytes)
        self.cmin, self.floor, self.largest_term, self.smallest_parent = cmin, floor, largest_term, smallest_parent
        self.cutoff, self.child_cutoff, self.double_bound = excitations.cutoff, child_cutoff, 1
        self.term_cutoff, self.highest_energy = term_cutoff, np.max(energies)
        self.csf_cutoff = 0.999 * floor if largest_term else 0

    def choose(self, classes):
        """The configs, offsets and paths of some disjoint spaces."""
        cdef size_t at
        cdef int thread
        cdef Vector[Chosen]* own
        self.chosen.resize(self.threads)
        self.sweep(classes)
        result = []
        for thread in range(self.threads):
            own = self.chosen.if_made(thread)
            for at in range(own.size() if own != NULL else 0):
                if not own.data()[at].ends.empty():
                    result.append(self.arrays_for(own.data() + at))
        run_tasks(<Task>Selection.sort_chosen, <void*>self, self.filled.size(), self.threads, DIVIDED)
        self.filled.clear()
        self.chosen.clear()
        return result

    cdef tuple arrays_for(self, Chosen* chosen):
        cdef u64[:, ::1] configs = np.empty((chosen.ends.size(), 2 * self.words), np.uint64)
        cdef i64[::1] offsets = np.empty(chosen.ends.size() + 1, np.int64)
        cdef u32[::1] paths = np.empty(chosen.paths.size(), np.uint32)
        chosen.sorted_configs, chosen.offsets, chosen.sorted_paths = &configs[0, 0], &offsets[0], &paths[0]
        self.filled.push_back(chosen)
        return configs.base, offsets.base, paths.base

    cdef void sort_chosen(self, i64 index, int thread) noexcept nogil:
        cdef Chosen* chosen = self.filled[index]
        cdef Chosen emptied
        cdef Vector[ConfigRef] order
        cdef i64 at, start, count
        sort_configs(chosen.configs.data(), chosen.ends.size(), self.words, &order)
        chosen.offsets[0] = 0
        for at in range(<i64>order.size()):
            start = chosen.ends[order[at].index - 1] if order[at].index else 0
            count = chosen.ends[order[at].index] - start
            chosen.offsets[at + 1] = chosen.offsets[at] + count
            memcpy(chosen.sorted_configs + 2 * self.words * at, order[at].config, 16 * self.words)
            memcpy(chosen.sorted_paths + chosen.offsets[at], &chosen.paths[start], 4 * count)
        chosen.configs.swap(emptied.configs)
        chosen.ends.swap(emptied.ends)
        chosen.paths.swap(emptied.paths)

    cdef void read_bucket(self, i64 index, Portion* portion, u32 bucket, int thread) noexcept nogil:
        cdef Vector[Chosen]* own = &self.chosen[thread]
        if own.empty() or own.back().ends.size() >= CHOSEN_CONFIGS:
            own.resize(own.size() + 1)
        ExternalSweep.read_bucket(self, index, portion, bucket, thread)

    cdef double least_term(self, const Pair* pair, int thread) noexcept nogil:
        """One term must reach cmin times the gap, which is known within the spin couplings before any column is.

        Two open shells add -2 K s_k . s_l, which lies between -K / 2 and 3 K / 2.
        """
        cdef u64 child[MAX_CONFIG_WORDS]
        cdef double exchange[MAX_SHELL_PAIRS]
        cdef double lowest
        cdef int at
        if not self.largest_term or self.cmin == 0:
            return self.csf_cutoff
        excite(parent_config(self.excitations.parent_at(pair.parent)), self.words, pair.move, child)
        lowest = self.excitations.tables.configuration_energy(child)
        for at in range(padded_shell_pairs(self.excitations.tables.gather_exchange(child, exchange))):
            lowest += 0.5 * exchange[at] - fabs(exchange[at])
        return max(self.csf_cutoff, 0.999 * self.cmin * (lowest - self.highest_energy))

    cdef void visit(self, int thread, int shells, const External* externals, int count) noexcept nogil:
        cdef Chosen* chosen = &self.chosen[thread].back()
        cdef const u64* child = self.scratch[thread].child
        cdef i64 last_id = -1, start = chosen.paths.size(), known = chosen.configs.size() - 2 * self.words
        cdef int at
        for at in range(count):
            if externals[at].path_id != last_id and fabs(externals[at].amplitude) >= self.cmin * fabs(
                self.energies[externals[at].root] - externals[at].diagonal
            ):
                last_id = externals[at].path_id
                chosen.paths.push_back(path_of_id(last_id, shells, self.couplings.spin))
        if last_id < 0:
            return
        sort(chosen.paths.data() + start, chosen.paths.data() + chosen.paths.size())
        if start and compare(&chosen.configs[known], child, self.words) == 0:  # an earlier window had some
            chosen.ends.pop_back()
        else:
            for at in range(2 * self.words):
                chosen.configs.push_back(child[at])
        chosen.ends.push_back(chosen.paths.size())
