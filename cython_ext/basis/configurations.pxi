# A configuration is 2 * words 64-bit words: the mask of occupied orbitals, then the mask of doubly
# occupied ones. 2 1 0 1 is (0b1011, 0b0001); the open shells are their XOR, 0b1010.
#
# Uses: nothing
# Provides: Excitation, scramble, bit_at, occupation, count_open, append_bits, list_open, list_electrons, slot_of,
#   excite, distance, excitation_between, compare

cdef enum:
    NO_ORBITAL = 0xFFFF

# Electrons move from j and l to i and k, with i <= k and j <= l. A single has no k and l;
# with no i either, the configuration stays as it is.
cdef struct Excitation:
    u16 i, k, j, l  # orbitals, or NO_ORBITAL


cdef inline u64 scramble(u64 x) noexcept nogil:
    """SplitMix64: the fixed pseudo-random word behind each orbital's share of a hash."""
    x = (x + 1) * 0x9E3779B97F4A7C15ULL
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ULL
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBULL
    return x ^ (x >> 31)


cdef inline u64 bit_at(const u64* bits, u32 index) noexcept nogil:
    return (bits[index >> 6] >> (index & 63)) & 1


cdef inline int occupation(const u64* config, int words, int orbital) noexcept nogil:
    return bit_at(config, orbital) + bit_at(config + words, orbital)


cdef inline int count_open(const u64* config, int words) noexcept nogil:
    cdef int word, total = 0
    for word in range(words):
        total += popcount(config[word] ^ config[words + word])
    return total


cdef inline int append_bits(u64 bits, int word, u16* out, int count) noexcept nogil:
    while bits:
        out[count] = 64 * word + lowest_bit(bits)
        count += 1
        bits &= bits - 1
    return count


cdef inline int list_open(const u64* config, int words, u16* out) noexcept nogil:
    cdef int word, count = 0
    for word in range(words):
        count = append_bits(config[word] ^ config[words + word], word, out, count)
    return count


cdef inline int list_electrons(const u64* config, int words, u16* out) noexcept nogil:
    """The orbital of each."""
    cdef int word, count = 0
    for word in range(words):
        count = append_bits(config[word], word, out, count)
        count = append_bits(config[words + word], word, out, count)
    return count


cdef inline u64 slot_of(const u64* config, int words, int orbital) noexcept nogil:
    """Twice the number of open shells below the orbital, plus one if it is open itself.

    In 2 1 0 1 the slots are 0 1 2 3: all that coupling coefficients know of an orbital.
    """
    cdef int word, last = 0 if words == 1 else orbital >> 6, below = 0
    for word in range(last):
        below += popcount(config[word] ^ config[words + word])
    cdef u64 upto = (config[last] ^ config[words + last]) << (63 - (orbital & 63))
    return 2 * (below + popcount(upto)) - (upto >> 63)


cdef inline void add_electron(u64* config, int words, int orbital) noexcept nogil:
    cdef u64 bit = 1ULL << (orbital & 63)
    config[words + (orbital >> 6)] |= config[orbital >> 6] & bit
    config[orbital >> 6] |= bit


cdef inline void remove_electron(u64* config, int words, int orbital) noexcept nogil:
    cdef u64 bit = 1ULL << (orbital & 63)
    config[orbital >> 6] &= config[words + (orbital >> 6)] | ~bit
    config[words + (orbital >> 6)] &= ~bit


cdef inline void excite(const u64* ket, int words, Excitation move, u64* bra) noexcept nogil:
    cdef int word
    for word in range(words):
        bra[word] = ket[word]
        bra[words + word] = ket[words + word]
    if move.i != NO_ORBITAL:
        remove_electron(bra, words, move.j)
        add_electron(bra, words, move.i)
    if move.k != NO_ORBITAL:
        remove_electron(bra, words, move.l)
        add_electron(bra, words, move.k)


cdef inline int distance(const u64* a, const u64* b, int words) noexcept nogil:
    """Sum of the occupation differences: twice the number of electrons moved."""
    cdef int word, total = 0
    for word in range(words):
        total += popcount(a[word] ^ b[word]) + popcount(a[words + word] ^ b[words + word])
    return total


cdef inline u32 surplus_orbitals(const u64* a, const u64* b, int words) noexcept nogil:
    """The at most two orbitals in which a has more electrons than b, the lower in the low half."""
    cdef u32 found = 0xFFFFFFFFU
    cdef u64 first, second, either, top
    cdef int word
    for word in range(words - 1, -1, -1):
        first = a[word] & ~b[word]
        second = a[words + word] & ~b[words + word]
        either = first | second
        if either:
            top = (either & (either - 1)) | (first & second)
            if top:
                found = (found << 16) | (64 * word + lowest_bit(top))
            found = (found << 16) | (64 * word + lowest_bit(either))
    return found


cdef inline Excitation excitation_between(const u64* ket, const u64* bra, int words) noexcept nogil:
    cdef u32 gained = surplus_orbitals(bra, ket, words), lost = surplus_orbitals(ket, bra, words)
    cdef Excitation move
    move.i, move.k, move.j, move.l = gained & 0xFFFF, gained >> 16, lost & 0xFFFF, lost >> 16
    return move


cdef inline int compare(const u64* a, const u64* b, int words) noexcept nogil:
    """The order of a space: at the lowest orbital that differs, the fuller one comes first."""
    cdef u64 differs
    cdef int word
    for word in range(words):
        differs = (a[word] ^ b[word]) | (a[words + word] ^ b[words + word])
        if differs:
            differs &= ~differs + 1
            if ((a[word] & ~b[word]) | (a[words + word] & ~b[words + word])) & differs:
                return -1
            return 1
    return 0
