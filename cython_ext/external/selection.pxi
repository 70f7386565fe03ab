# Ranking: the external CSFs that pass a criterion for any root, as one sorted space a class.
#
# Uses: configurations, spaces, spin_paths, couplings, integrals, excitations, amplitudes, externals
# Provides: Selection

# Of one class.
cdef cppclass Chosen:
    Vector[u64] configs  # in the order they were met
    Vector[i64] ends  # of each one's paths
    Vector[u32] paths
    Vector[ConfigRef] order  # that of a space


@cython.final
cdef class Selection(ExternalSweep):
    """Chooses CSFs whose amplitude exceeds `floor` and `cmin` times the energy denominator."""
    cdef double cmin, highest_energy
    cdef Vector[Chosen] chosen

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
        """The configs, offsets and paths of each class."""
        self.chosen.resize(len(classes))
        self.sweep(classes)
        result = [self.take(&self.chosen[task]) for task in range(len(classes))]
        self.chosen.clear()
        return result

    cdef tuple take(self, Chosen* chosen):
        cdef i64 at, source, start, count = chosen.order.size()
        cdef u64[:, ::1] configs = np.empty((count, 2 * self.words), np.uint64)
        cdef i64[::1] offsets = np.zeros(count + 1, np.int64)
        cdef u32[::1] paths = np.empty(chosen.paths.size() if count else 0, np.uint32)
        for at in range(count):
            source = chosen.order[at].index
            start = chosen.ends[source - 1] if source else 0
            offsets[at + 1] = offsets[at] + chosen.ends[source] - start
            memcpy(&configs[at, 0], chosen.order[at].config, 16 * self.words)
            memcpy(&paths[offsets[at]], &chosen.paths[start], 4 * (chosen.ends[source] - start))
        return np.asarray(configs), np.asarray(offsets), np.asarray(paths)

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

    cdef void visit(self, i64 task, int thread, int shells, const External* externals, int count) noexcept nogil:
        cdef Chosen* chosen = &self.chosen[task]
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

    cdef void finish_class(self, i64 task, int thread) noexcept nogil:
        cdef Chosen* chosen = &self.chosen[task]
        sort_configs(chosen.configs.data(), chosen.ends.size(), self.words, &chosen.order)
