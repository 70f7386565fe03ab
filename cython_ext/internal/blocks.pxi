# The blocks of H between connected configurations of a space: which selected CSFs of a partner a
# column reaches. The matrix and the density matrices are both sweeps over these blocks.
#
# Uses: tasks, arrays, configurations, spaces, spin_paths, columns, walks, bras, couplings, connections
# Provides: Selected, Link, Match, BlockScratch, BlockSweep

# The selected CSFs of a configuration.
cdef struct Selected:
    u64 masks[2]  # bit (path id mod 64) of all of them, and of the fresh ones
    u32 first, count  # their indices in the space

# From a row's configuration, the ket, to one partner.
cdef struct Link:
    u64 pattern  # with a ket's path, the key of its column
    Selected bra
    Excitation move
    double sign  # that the column leaves out
    bint narrow  # all path ids are below 64, so the masks are exact

# A selected CSF and its entry in a column.
cdef struct Match:
    u32 csf  # its index in the space
    u32 entry

cdef cppclass BlockScratch:
    SearchScratch search
    CouplingScratch coupling
    Vector[Link] links  # of the current configuration
    Vector[const ColumnSlot*] columns  # by link, for the current CSF; NULL if not in the table
    Vector[Match] matches  # of the current column
    Vector[Met] met  # by the current walk


cdef class BlockSweep:
    """Visits each two connected CSFs, of which one at least is fresh, exactly once."""
    cdef Couplings couplings
    cdef Space space
    cdef ConnectionSearch connections
    cdef const u8[::1] fresh  # by CSF: new since H was last built
    cdef u32[::1] path_ids
    cdef Selected* selected
    cdef u8[::1] changed  # by configuration: whether it has a fresh CSF
    cdef list keeper
    cdef PerThread[BlockScratch] block_scratch
    cdef int threads
    cdef i64 largest  # the most CSFs of one configuration

    cdef int prepare(self, space, side_masks, fresh, int max_moves, int workers) except -1:
        """`workers` counts the threads of all ranks, which must cut the same tasks."""
        self.space, self.fresh, self.keeper = Space(space), fresh.view(np.uint8), []
        self.path_ids, self.changed = np.empty(self.space.n_csfs, np.uint32), np.empty(self.space.n_configs, np.uint8)
        self.selected = <Selected*>allocate(self.keeper, self.space.n_configs * sizeof(Selected))
        self.block_scratch.resize(self.threads)
        run_tasks(<Task>BlockSweep.summarize, <void*>self, self.space.n_slabs(), self.threads)
        self.connections = ConnectionSearch(self.space, side_masks, self.changed, max_moves, self.threads, workers)
        return 0

    cdef void summarize(self, i64 slab, int thread) noexcept nogil:
        cdef i64 index, csf
        cdef int shells
        cdef Selected* selected
        for index in range(slab * CONFIG_SLAB, self.space.slab_end(slab)):
            selected = &self.selected[index]
            selected.first, selected.count = self.space.offsets[index], self.space.size_of(index)
            selected.masks[0] = selected.masks[1] = 0
            raise_to(&self.largest, self.space.size_of(index))
            shells = count_open(self.space.config(index), self.space.words)
            for csf in range(selected.first, selected.first + selected.count):
                self.path_ids[csf] = id_of_path(self.space.paths[csf], shells)
                selected.masks[0] |= 1ULL << (self.path_ids[csf] & 63)
                selected.masks[1] |= <u64>self.fresh[csf] << (self.path_ids[csf] & 63)
            self.changed[index] = selected.masks[1] != 0

    cdef void visit_row(self, int config, bint with_own_block, int thread) noexcept nogil:
        """Called for each configuration with its links in block_scratch[thread]."""

    cdef void sweep_task(self, i64 index, int thread) noexcept nogil:
        cdef BlockScratch* scratch = &self.block_scratch[thread]
        cdef SearchTask task = self.connections.tasks[index]
        cdef int row, config
        if stopping():
            return
        self.connections.search(task, &scratch.search)
        scratch.matches.resize(self.largest)
        scratch.met.resize(self.largest)
        for row in range(task.end - task.start):
            config = self.connections.groupings[task.side].members[task.start + row].config
            self.link_partners(
                config, scratch.search.partners.data() + scratch.search.row_start[row],
                scratch.search.row_start[row + 1] - scratch.search.row_start[row], scratch,
            )
            self.visit_row(config, task.side == 0 and self.selected[config].masks[1] != 0, thread)

    @cython.final
    cdef void link_partners(self, int config, const int* partners, int count, BlockScratch* scratch) noexcept nogil:
        cdef int at, words = self.space.words
        cdef const u64* ket = self.space.config(config)
        cdef const u64* bra
        cdef int shells = count_open(ket, words)
        scratch.links.resize(count)
        scratch.columns.resize(count)
        cdef Link* links = scratch.links.data()
        for at in range(count):
            if at + 8 < count:
                prefetch(self.space.config(partners[at + 8]))
                prefetch(&self.selected[partners[at + 8]])
            bra = self.space.config(partners[at])
            links[at].bra = self.selected[partners[at]]
            links[at].move = excitation_between(ket, bra, words)
            links[at].pattern = pattern_of(ket, words, shells, links[at].move, &links[at].sign)
            links[at].narrow = path_count(count_open(bra, words), self.couplings.spin) <= 64

    @cython.final
    cdef inline void look_up_columns(self, u32 path, BlockScratch* scratch) noexcept nogil:
        """Fetch the stored columns of all links at once, so that their cache misses overlap."""
        cdef size_t at, count = scratch.links.size()
        cdef const Link* links = scratch.links.data()
        cdef const ColumnSlot** columns = scratch.columns.data()
        for at in range(min(count, 16)):
            self.couplings.prefetch_slot(links[at].pattern | path)
        for at in range(count):
            if at + 16 < count:
                self.couplings.prefetch_slot(links[at + 16].pattern | path)
            columns[at] = self.couplings.stored(links[at].pattern | path)
            if not links[at].narrow and columns[at] != NULL and columns[at].header.mask & links[at].bra.masks[0]:
                prefetch(column_of(columns[at]))

    @cython.final
    cdef inline const ColumnSlot* slot_for(self, size_t link, u32 path, BlockScratch* scratch) noexcept nogil:
        if scratch.columns[link] != NULL:
            return scratch.columns[link]
        return self.couplings.compute(scratch.links[link].pattern | path, &scratch.coupling)

    @cython.final
    cdef inline const u8* marks(self, bint only_fresh) noexcept nogil:
        """The bras that a walk is to meet."""
        return &self.fresh[0] if only_fresh else <const u8*>NULL

    @cython.final
    cdef inline int meet(
        self, const Link* link, u32 path, const double* weights, bint only_fresh, BlockScratch* scratch
    ) noexcept nogil:
        """By a walk, which is planned only if some bra passes the test of its fixed steps. Fills scratch.met."""
        cdef int start = link.bra.first, end = start + link.bra.count
        cdef const u32* paths = &self.space.paths[0]
        if not link.bra.masks[only_fresh]:
            return 0
        if not has_fixed_steps(fixed_steps_of(link.pattern | path), paths, &start, end):
            return 0
        plan_excitation(&scratch.coupling.walk, link.pattern | path, weights)
        return meet_bras(&scratch.coupling.walk, paths, start, end, self.marks(only_fresh), scratch.met.data())

    @cython.final
    cdef inline int match(
        self, const Column* column, u64 mask, const Selected* bra, bint narrow, bint only_fresh, Match* out
    ) noexcept nogil:
        """`mask` is the column's, which is itself read only if the masks do not decide."""
        cdef u64 shared = mask & bra.masks[only_fresh], below
        cdef int count = 0, entry
        if narrow or not shared:
            while shared:
                below = (shared - 1) & ~shared
                out[count].csf = bra.first + popcount(bra.masks[0] & below)
                out[count].entry = popcount(mask & below)
                count += 1
                shared &= shared - 1
            return count
        cdef u32* path_ids = &self.path_ids[0]
        cdef u32* found = path_ids + bra.first
        cdef u32* end = found + bra.count
        cdef u32 path_id
        for entry in range(column.count):
            path_id = column_ids(column)[entry]
            if (shared >> (path_id & 63)) & 1:
                found = lower_bound(found, end, path_id)
                if found == end:
                    break
                if found[0] == path_id and (not only_fresh or self.fresh[found - path_ids]):
                    out[count].csf, out[count].entry = found - path_ids, entry
                    count += 1
        return count
