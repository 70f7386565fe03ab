// The three inner loops of a product through families, as in images.pxi. Every size is a multiple of 4.
#pragma once
#include <algorithm>

#include "simd.h"

namespace native {

// One CSF of one member of a family.
struct ImageTerm {
  const double* column;  // its image, in full
  uint64_t place;        // its index in the space, and in the high half where its member's image begins
};

// With `Quads` known the loop over a column is unrolled; 0 stands for any size. Singlets and doublets mostly have
// 2, 5 or 11.
template <int Quads>
inline void add_images_of(const ImageTerm* terms, int64_t count, const double* x, int64_t stride, double* images,
                          int quads) {
  for (const ImageTerm* term = terms; term < terms + count; term++) {
    const double value = x[stride * uint32_t(term->place)];
    const Quad* column = (const Quad*)term->column;
    for (int at = 0; Quads > 2 && at < 4 * Quads; at += 8) prefetch(std::min(term + 3, terms + count - 1)->column + at);
    Quad* image = (Quad*)(images + (term->place >> 32));
    for (int q = 0; q < (Quads ? Quads : quads); q++) image[q] += value * column[q];
  }
}

inline void add_images(const ImageTerm* terms, int64_t count, const double* x, int64_t stride, double* images,
                       int size) {
  switch (size / 4) {
    case 2: return add_images_of<2>(terms, count, x, stride, images, 0);
    case 5: return add_images_of<5>(terms, count, x, stride, images, 0);
    case 11: return add_images_of<11>(terms, count, x, stride, images, 0);
    default: return add_images_of<0>(terms, count, x, stride, images, size / 4);
  }
}

template <int Quads, class Receiver>
inline void project_images_of(const ImageTerm* terms, int64_t count, const double* images, int size, Receiver receive) {
  for (const ImageTerm* term = terms; term < terms + count; term++)
    receive(term, dot_padded(term->column, images + (term->place >> 32), Quads ? 4 * Quads : size));
}

template <class Receiver>
inline void project_to(const ImageTerm* terms, int64_t count, const double* images, int size, Receiver receive) {
  switch (size / 4) {
    case 2: return project_images_of<2>(terms, count, images, size, receive);
    case 5: return project_images_of<5>(terms, count, images, size, receive);
    case 11: return project_images_of<11>(terms, count, images, size, receive);
    default: return project_images_of<0>(terms, count, images, size, receive);
  }
}

// Adds each term's share to its CSF in y.
inline void project_images(const ImageTerm* terms, int64_t count, const double* images, int size, double* y,
                           int64_t stride) {
  project_to(terms, count, images, size, [=](const ImageTerm* term, double x) { y[stride * uint32_t(term->place)] += x; });
}

// Lists the same shares by term.
inline void list_projections(const ImageTerm* terms, int64_t count, const double* images, int size, double* out) {
  project_to(terms, count, images, size, [=](const ImageTerm* term, double x) { out[term - terms] = x; });
}

struct Family {
  const uint64_t* members;  // by ascending pair, which is member >> pair_shift
  int count, pair_shift;
  const int64_t* row_start;    // of each pair in `interactions`, a lower triangle
  const double* interactions;  // of singlet pairs and of triplet pairs, side by side
  const double* images;
  double* responses;
  int size;  // of one image
};

// A strip of each image, with so many quads of each part, stays in registers while it meets all earlier members.
template <int Singlet, int Triplet>
inline void interact_strip(const Family& family, int singlet_at, int triplet_at) {
  const uint64_t* members = family.members;
  const int size = family.size, shift = family.pair_shift;
  const auto place = [=](int q) { return q < Singlet ? singlet_at + 4 * q : triplet_at + 4 * (q - Singlet); };
  for (int a = 0; a < family.count; a++) {
    const double* row = family.interactions + 2 * family.row_start[members[a] >> shift];
    const double* image = family.images;
    double* response = family.responses;
    Quad own[Singlet + Triplet], sums[Singlet + Triplet] = {};
    for (int q = 0; q < Singlet + Triplet; q++) own[q] = *(const Quad*)(image + int64_t(a) * size + place(q));
    for (int b = 0; b < a; b++, image += size, response += size) {
      const double singlet = row[2 * (members[b] >> shift)], triplet = row[2 * (members[b] >> shift) + 1];
      for (int q = 0; q < Singlet + Triplet; q++) {
        sums[q] += (q < Singlet ? singlet : triplet) * *(const Quad*)(image + place(q));
        *(Quad*)(response + place(q)) += (q < Singlet ? singlet : triplet) * own[q];
      }
    }
    for (int q = 0; q < Singlet + Triplet; q++) *(Quad*)(response + place(q)) = sums[q];
  }
}

// responses = V images. The first `singlet` places of an image belong to singlet pairs.
inline void interact(const uint64_t* members, int count, int pair_shift, const int64_t* row_start,
                     const double* interactions, const double* images, double* responses, int singlet, int size) {
  const Family family = {members, count, pair_shift, row_start, interactions, images, responses, size};
  for (int s = 0, t = singlet; s < singlet || t < size; s += 8, t += 12) {
    const int singlets = std::clamp((singlet - s) / 4, 0, 2), triplets = std::clamp((size - t) / 4, 0, 3);
    switch (4 * singlets + triplets) {
      case 1: interact_strip<0, 1>(family, s, t); break;
      case 2: interact_strip<0, 2>(family, s, t); break;
      case 3: interact_strip<0, 3>(family, s, t); break;
      case 4: interact_strip<1, 0>(family, s, t); break;
      case 5: interact_strip<1, 1>(family, s, t); break;
      case 6: interact_strip<1, 2>(family, s, t); break;
      case 7: interact_strip<1, 3>(family, s, t); break;
      case 8: interact_strip<2, 0>(family, s, t); break;
      case 9: interact_strip<2, 1>(family, s, t); break;
      case 10: interact_strip<2, 2>(family, s, t); break;
      default: interact_strip<2, 3>(family, s, t);
    }
  }
}

}  // namespace native
