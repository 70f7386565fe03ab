# The off-diagonal elements of H in one row, split into strong and weak ones at a threshold.
#
# Uses: tasks, configurations, spin_paths, columns, walks, bras, couplings, integrals, blocks, tiles
# Provides: RowScratch, RowReceiver, Rows

cdef enum:
    STRONG = 0
    WEAK = 1
    BOTH_PARTS = 3  # as a set: bit STRONG and bit WEAK

cdef double SMALLEST_ELEMENT = 1e-14

# An element in the making: coupling coefficients, which are on their way from memory, and their integrals.
cdef struct Product:
    const double* values  # of one entry of a column
    const double* weights
    u32 partner  # the other CSF's index
    int width  # of both

cdef cppclass RowScratch:
    Vector[double] weights  # of all links of the current configuration
    Vector[Product] products
    Vector[Element] row[2]  # the STRONG and the WEAK elements of the current CSF
    size_t length[2]
    bint wanted  # whether the receiver wants more of the task


cdef class RowReceiver:
    """What becomes of the rows. A task's rows all come on one thread, between its `begin` and its `end`."""

    cdef bint begin(self, i64 task, int thread) noexcept nogil:
        """False skips the task."""
        return True

    cdef bint take(self, u32 row, RowScratch* built, int thread) noexcept nogil:
        """False ends the task early."""
        return True

    cdef void end(self, i64 task, int thread) noexcept nogil:
        pass


@cython.final
cdef class Rows(BlockSweep):
    """The elements that involve a fresh CSF and move at most `max_moves` electrons.

    This process has every `stride`-th task from `offset`.
    """
    cdef IntegralTables tables
    cdef double threshold  # between weak and strong
    cdef i64 offset, stride
    cdef RowReceiver receiver  # of the sweep in progress
    cdef PerThread[RowScratch] rows

    def __init__(
        self, IntegralTables tables, Couplings couplings, space, side_masks, fresh, double threshold,
        int max_moves, int threads, int offset, int stride, int workers=1,
    ):
        self.tables, self.couplings, self.threshold = tables, couplings, threshold
        self.threads, self.offset, self.stride = threads, offset, stride
        self.prepare(space, side_masks, fresh, max_moves, workers)

    cdef inline i64 n_tasks(self) noexcept nogil:
        return self.connections.tasks.size()

    cdef int send_to(self, RowReceiver receiver) except -1:
        self.receiver = receiver
        self.rows.resize(self.threads)
        self.block_scratch.resize(self.threads)
        try:
            run_tasks(
                <Task>Rows.send_task, <void*>self, self.n_tasks(), self.threads, DIVIDED, self.offset, self.stride
            )
        finally:
            self.receiver = None
            self.rows.clear()
            self.block_scratch.clear()
        return 0

    cdef void send_task(self, i64 task, int thread) noexcept nogil:
        if self.receiver.begin(task, thread):
            self.rows[thread].wanted = True
            self.sweep_task(task, thread)
            self.receiver.end(task, thread)

    cdef void weigh_links(self, const u64* ket, int shells, int thread) noexcept nogil:
        """Lay out the integrals that multiply each link's columns."""
        cdef Vector[Link]* links = &self.block_scratch[thread].links
        cdef Excitation move
        cdef double sign
        cdef size_t at
        if self.rows[thread].weights.size() < links.size() * (shells + 2):
            self.rows[thread].weights.resize(links.size() * (shells + 2))
        cdef double* weights = self.rows[thread].weights.data()
        for at in range(links.size()):
            move = links.data()[at].move
            if move.k == NO_ORBITAL:
                self.tables.single_weights(ket, move.i, move.j, weights)
                weights += 1 + shells
            else:
                sign = links.data()[at].sign
                channel_weights(
                    move, sign * self.tables.eri(move.i, move.j, move.k, move.l),
                    sign * self.tables.eri(move.i, move.l, move.k, move.j), weights,
                )
                weights += 2

    cdef void visit_row(self, int config, bint with_own_block, int thread) noexcept nogil:
        cdef BlockScratch* block = &self.block_scratch[thread]
        cdef RowScratch* scratch = &self.rows[thread]
        cdef const u64* ket = self.space.config(config)
        cdef const Selected* own = &self.selected[config]
        cdef double exchange[MAX_SHELL_PAIRS]
        cdef int shells = self.tables.gather_exchange(ket, exchange)
        cdef size_t at, longest = own.count
        cdef u32 csf
        self.weigh_links(ket, shells, thread)
        for at in range(block.links.size()):
            longest += block.links[at].bra.count
        if scratch.products.size() < longest:
            scratch.products.resize(longest)
            scratch.row[STRONG].resize(longest)
            scratch.row[WEAK].resize(longest)
        for csf in range(own.first, own.first + own.count):
            if not scratch.wanted or (csf & 63 == 0 and stopping()):
                return
            scratch.length[STRONG] = scratch.length[WEAK] = 0
            if shells < self.couplings.walk_from:
                self.add_linked_elements(csf, block, scratch)
            else:
                self.add_walked_elements(csf, shells, block, scratch)
            if with_own_block and csf > own.first:
                self.add_own_elements(csf, own, shells, exchange, block, scratch)
            if not self.receiver.take(csf, scratch, thread):
                scratch.wanted = False

    cdef void add_linked_elements(self, u32 csf, BlockScratch* block, RowScratch* scratch) noexcept nogil:
        """All matches are listed before any is evaluated, so that their cache misses overlap."""
        cdef const double* weights = scratch.weights.data()
        cdef Product* product = scratch.products.data()
        cdef Match* matches = block.matches.data()
        cdef const ColumnSlot* slot
        cdef const Link* link
        cdef u32 path = self.space.paths[csf]
        cdef bint only_fresh = not self.fresh[csf]
        cdef size_t at
        cdef int found, count
        self.look_up_columns(path, block)
        for at in range(block.links.size()):
            link, slot = &block.links[at], self.slot_for(at, path, block)
            count = self.match(column_of(slot), slot.header.mask, &link.bra, link.narrow, only_fresh, matches)
            for found in range(count):
                product.values = slot_values(slot) + matches[found].entry * slot.header.width
                product.weights, product.partner, product.width = weights, matches[found].csf, slot.header.width
                prefetch(product.values)
                product += 1
            weights += slot.header.width
            if block.columns[at] == NULL:  # a recomputed column does not last
                product = self.add_products(scratch, product)
        self.add_products(scratch, product)

    cdef void add_walked_elements(self, u32 csf, int shells, BlockScratch* block, RowScratch* scratch) noexcept nogil:
        cdef const double* weights = scratch.weights.data()
        cdef const Link* link
        cdef size_t at
        for at in range(block.links.size()):
            link = &block.links[at]
            self.add_met(self.meet(link, self.space.paths[csf], weights, not self.fresh[csf], block), block, scratch)
            weights += 1 + shells if link.move.k == NO_ORBITAL else 2

    cdef void add_own_elements(
        self, u32 csf, const Selected* own, int shells, const double* exchange,
        BlockScratch* block, RowScratch* scratch,
    ) noexcept nogil:
        """Those to the earlier CSFs of its own configuration, whose last step unlike its own is up."""
        cdef Walk* walk = &block.coupling.walk
        cdef const u32* paths = &self.space.paths[0]
        cdef const u8* wanted = self.marks(not self.fresh[csf])
        cdef int shell, start
        plan_recouplings(walk, paths[csf], shells)
        for shell in range(shells - 1, 0, -1):
            weigh_recoupling(walk, shell, exchange)
            start = own.first
            if not (paths[csf] >> shell & 1 and end_recoupling(walk, shell)):
                continue
            if has_fixed_steps(walk.fixed, paths, &start, csf):
                self.add_met(meet_bras(walk, paths, start, csf, wanted, block.met.data()), block, scratch)

    cdef inline void add_met(self, int count, BlockScratch* block, RowScratch* scratch) noexcept nogil:
        cdef Element* element
        cdef double value
        cdef int at, part
        for at in range(count):
            value = block.met[at].value[0] + block.met[at].value[1]
            part = STRONG if fabs(value) >= self.threshold else WEAK
            element = scratch.row[part].data() + scratch.length[part]
            element.partner, element.value = block.met[at].index, value
            scratch.length[part] += fabs(value) >= SMALLEST_ELEMENT

    cdef inline Product* add_products(self, RowScratch* scratch, const Product* end) noexcept nogil:
        cdef const Product* product = scratch.products.data()
        cdef Element* strong = scratch.row[STRONG].data() + scratch.length[STRONG]
        cdef Element* weak = scratch.row[WEAK].data() + scratch.length[WEAK]
        cdef double value, threshold = self.threshold
        while product < end:
            if product.width == 2:
                value = product.weights[0] * product.values[0] + product.weights[1] * product.values[1]
            else:
                value = dot(product.weights, product.values, product.width)
            # Written to both parts and kept by one, as a branch would be a coin toss.
            strong.partner = weak.partner = product.partner
            strong.value = weak.value = value
            strong += fabs(value) >= max(threshold, SMALLEST_ELEMENT)
            weak += (fabs(value) < threshold) & (fabs(value) >= SMALLEST_ELEMENT)
            product += 1
        scratch.length[STRONG] = strong - scratch.row[STRONG].data()
        scratch.length[WEAK] = weak - scratch.row[WEAK].data()
        return scratch.products.data()
